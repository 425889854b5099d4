// A manager does not show its cache and cannot be subclassed, and std::get_deleter needs the type
// information that this is built without. So the managers that are made here are listed.

#include "memtables.h"

#include <mutex>
#include <unordered_map>
#include <utility>
#include <vector>

#include "flush_watcher.h"
#include "tenant_cache.h"

namespace blockwash {
namespace {

using rocksdb::WriteBufferManager;

struct Charging {
  const Store* store;
  Stall stall;
  std::shared_ptr<FlushWatcher> watcher;
};

struct Managers {
  std::mutex mutex;
  std::unordered_map<const WriteBufferManager*, Charging> charging;
};

// A manager that is listed for as long as it lives. It shares the list, which has to be there even
// if RocksDB's threads drop a manager while the process exits.
class ListedManager {
 public:
  ListedManager(std::shared_ptr<Managers> list, size_t limit, std::shared_ptr<rocksdb::Cache> cache,
                Stall stall)
      : list_(std::move(list)), manager_(limit, std::move(cache), stall == Stall::kAlways) {}

  ListedManager(const ListedManager&) = delete;
  ListedManager(ListedManager&&) = delete;
  ListedManager& operator=(const ListedManager&) = delete;
  ListedManager& operator=(ListedManager&&) = delete;

  ~ListedManager() {
    const std::lock_guard<std::mutex> lock(list_->mutex);
    list_->charging.erase(&manager_);
  }

  void Describe(const Charging& charging) {
    const std::lock_guard<std::mutex> lock(list_->mutex);
    list_->charging.emplace(&manager_, charging);
  }

  WriteBufferManager* manager() { return &manager_; }

 private:
  std::shared_ptr<Managers> list_;
  WriteBufferManager manager_;
};

const std::shared_ptr<Managers>& List() {
  static const auto list = std::make_shared<Managers>();
  return list;
}

// All is null if there is no manager, or if it is the user's own.
Charging ChargingOf(const rocksdb::DBOptions& options) {
  Managers& list = *List();
  const std::lock_guard<std::mutex> lock(list.mutex);
  const auto found = list.charging.find(options.write_buffer_manager.get());
  return found == list.charging.end() ? Charging{} : found->second;
}

}  // namespace

void ChargeMemtables(rocksdb::DBOptions& options, const std::shared_ptr<rocksdb::Cache>& cache,
                     size_t limit, Stall stall) {
  std::erase(options.listeners, ChargingOf(options).watcher);

  const auto listed = std::make_shared<ListedManager>(List(), limit, cache, stall);
  options.write_buffer_manager = {listed, listed->manager()};
  std::shared_ptr<FlushWatcher> watcher;
  if (stall == Stall::kWhileFlushing) {
    watcher = std::make_shared<FlushWatcher>(options.write_buffer_manager);
    options.listeners.push_back(watcher);
  }
  listed->Describe({StoreOf(cache.get()), stall, watcher});
}

void FollowTenant(rocksdb::DBOptions& options, const std::shared_ptr<rocksdb::Cache>& cache) {
  // Within one tenant, clones of the options go on sharing their limit.
  const Charging old = ChargingOf(options);
  if (old.store != nullptr && !blockwash_rocksdb_same_tenant(old.store, StoreOf(cache.get()))) {
    ChargeMemtables(options, cache, options.write_buffer_manager->buffer_size(), old.stall);
  }
}

}  // namespace blockwash
