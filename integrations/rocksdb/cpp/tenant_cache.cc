// A rocksdb::Cache that passes each call on to Rust.

#include "tenant_cache.h"

#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

namespace blockwash {
namespace {

using rocksdb::Slice;
using rocksdb::Status;

// There is exactly one of these for each store. RocksDB keeps its statistics collector in the
// cache, with a plain pointer to the rocksdb::Cache, so a second one over the same entries could
// find a collector that points at a destroyed cache.
class TenantCache final : public rocksdb::Cache {
 public:
  using Callback = std::function<void(const Slice&, ObjectPtr, size_t, const Helper*)>;

  static constexpr const char* kName = "BlockwashCache";

  explicit TenantCache(Store* store) : store_(store, &blockwash_rocksdb_close) {}

  const char* Name() const override { return kName; }

  const Store* store() const { return store_.get(); }

  Status Insert(const Slice& key, ObjectPtr object, const Helper* helper, size_t charge,
                Handle** handle, Priority priority, const Slice& /*compressed*/,
                rocksdb::CompressionType /*type*/) override {
    const Parts item{key.data(), key.size(), object, helper, charge};
    // RocksDB asks for no handle when it warms the cache with blocks that it has just written.
    const bool prewarm = handle == nullptr;
    // Without a handle nothing stays over the limit, so even a strict insert succeeds. An object
    // that finds no room is deleted by the release below, as if it had been evicted at once.
    const bool may_fail = handle != nullptr && HasStrictCapacityLimit();
    const IfFull if_full = may_fail ? IfFull::kRefuse : IfFull::kKeep;
    const Tier tier = prewarm ? TierOfWritten(helper->role, priority) : TierOf(priority);
    Handle* inserted = blockwash_rocksdb_insert(store_.get(), &item, tier, prewarm, if_full);
    if (handle != nullptr) {
      *handle = inserted;
    }
    if (inserted == nullptr) {
      return Status::MemoryLimit("The tenant has no room for the entry");
    }
    if (handle == nullptr) {
      Release(inserted, /*erase_if_last_ref=*/false);
    }
    return Status::OK();
  }

  Handle* CreateStandalone(const Slice& key, ObjectPtr object, const Helper* helper, size_t charge,
                           bool allow_uncharged) override {
    const Parts item{key.data(), key.size(), object, helper, charge};
    const IfFull if_strict = allow_uncharged ? IfFull::kKeepUncharged : IfFull::kRefuse;
    return blockwash_rocksdb_standalone(store_.get(), &item,
                                        HasStrictCapacityLimit() ? if_strict : IfFull::kKeep);
  }

  Handle* Lookup(const Slice& key, const Helper* helper, CreateContext* context, Priority priority,
                 rocksdb::Statistics* /*stats*/) override {
    const bool can_make = helper != nullptr && helper->IsSecondaryCacheCompatible();
    return blockwash_rocksdb_lookup(store_.get(), key.data(), key.size(), TierOf(priority),
                                    can_make ? helper : nullptr, context);
  }

  bool Ref(Handle* handle) override {
    blockwash_rocksdb_ref(handle);
    return true;
  }

  using Cache::Release;
  bool Release(Handle* handle, bool erase_if_last_ref) override {
    return blockwash_rocksdb_release(store_.get(), handle, erase_if_last_ref);
  }

  void Erase(const Slice& key) override {
    blockwash_rocksdb_erase(store_.get(), key.data(), key.size());
  }

  void EraseUnRefEntries() override { blockwash_rocksdb_erase_unheld(store_.get()); }

  uint64_t NewId() override {
    static std::atomic<uint64_t> next{1};
    return next.fetch_add(1, std::memory_order_relaxed);
  }

  ObjectPtr Value(Handle* handle) override { return blockwash_rocksdb_parts(handle).object; }

  size_t GetCharge(Handle* handle) const override { return blockwash_rocksdb_parts(handle).charge; }

  size_t GetUsage(Handle* handle) const override { return GetCharge(handle); }

  const Helper* GetCacheItemHelper(Handle* handle) const override {
    return blockwash_rocksdb_parts(handle).helper;
  }

  void ApplyToHandle(Cache* /*owner*/, Handle* handle, const Callback& callback) override {
    Apply(callback, blockwash_rocksdb_parts(handle));
  }

  void ApplyToAllEntries(const Callback& callback,
                         const ApplyToAllEntriesOptions& /*options*/) override {
    // An exception waits here until Rust's frames have returned.
    struct Walk {
      const Callback* callback;
      std::exception_ptr thrown;
    } walk{&callback, nullptr};
    const Visitor visit = [](void* context, const Parts* item) noexcept {
      Walk& state = *static_cast<Walk*>(context);
      try {
        if (!state.thrown) {
          Apply(*state.callback, *item);
        }
      } catch (...) {
        state.thrown = std::current_exception();
      }
    };
    blockwash_rocksdb_for_each(store_.get(), visit, &walk);
    if (walk.thrown) {
      std::rethrow_exception(walk.thrown);
    }
  }

  void SetCapacity(size_t capacity) override {
    blockwash_rocksdb_set_capacity(store_.get(), capacity);
  }

  void SetStrictCapacityLimit(bool strict) override {
    strict_.store(strict, std::memory_order_relaxed);
  }

  bool HasStrictCapacityLimit() const override { return strict_.load(std::memory_order_relaxed); }

  size_t GetCapacity() const override { return blockwash_rocksdb_capacity(store_.get()); }

  size_t GetUsage() const override { return blockwash_rocksdb_usage(store_.get()); }

  size_t GetPinnedUsage() const override { return blockwash_rocksdb_pinned_usage(store_.get()); }

  size_t GetOccupancyCount() const override { return blockwash_rocksdb_entries(store_.get()); }

  std::string GetPrintableOptions() const override {
    return "    capacity : " + std::to_string(GetCapacity()) + "\n";
  }

 private:
  static Tier TierOf(Priority priority) {
    if (priority == Priority::LOW) {
      return Tier::kData;
    }
    return priority == Priority::HIGH ? Tier::kMetadata : Tier::kBlobs;
  }

  // Blocks that have just been written come at another priority than their lookups will have, and
  // a lookup reads only its own tier's part of the disk.
  static Tier TierOfWritten(rocksdb::CacheEntryRole role, Priority priority) {
    switch (role) {
      case rocksdb::CacheEntryRole::kDataBlock:
        return Tier::kData;
      case rocksdb::CacheEntryRole::kIndexBlock:
      case rocksdb::CacheEntryRole::kFilterBlock:
      case rocksdb::CacheEntryRole::kFilterMetaBlock:
        return Tier::kMetadata;
      default:
        return TierOf(priority);
    }
  }

  static void Apply(const Callback& callback, const Parts& item) {
    callback(Slice(item.key, item.key_len), item.object, item.charge, item.helper);
  }

  std::unique_ptr<Store, decltype(&blockwash_rocksdb_close)> store_;
  std::atomic<bool> strict_{false};
};

}  // namespace

std::shared_ptr<rocksdb::Cache> NewTenantCache(Store* store) {
  return std::make_shared<TenantCache>(store);
}

const Store* StoreOf(const rocksdb::Cache* cache) {
  if (cache == nullptr || std::string_view(cache->Name()) != TenantCache::kName) {
    return nullptr;
  }
  return static_cast<const TenantCache*>(cache)->store();
}

}  // namespace blockwash
