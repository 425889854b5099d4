// The cases that lib.rs runs. Each ends by checking that every object was deleted exactly once.

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <random>
#include <set>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "../../cpp/c_options.h"
#include "rocksdb/advanced_cache.h"

namespace {

using rocksdb::Cache;
using rocksdb::Slice;
using Handle = Cache::Handle;
using Helper = Cache::CacheItemHelper;
using Priority = Cache::Priority;

constexpr size_t kBlock = 4096;
constexpr size_t kMiB = size_t{1} << 20;

struct Failure {
  const char* check;
};

void Check(bool holds, const char* check) {
  if (!holds) {
    throw Failure{check};
  }
}

#define QUOTE(text) #text
#define QUOTE_VALUE(macro) QUOTE(macro)
#define CHECK(condition) Check(condition, "cases.cc:" QUOTE_VALUE(__LINE__) ": " #condition)

struct Object {
  std::string key;
  std::atomic<int> deletions{0};
};

const Helper* Counting() {
  static const Helper helper(rocksdb::CacheEntryRole::kDataBlock,
                             [](void* object, rocksdb::MemoryAllocator* /*allocator*/) {
                               ++static_cast<Object*>(object)->deletions;
                             });
  return &helper;
}

// A key of RocksDB's own form. The first word is zero unless it is of a file.
std::string KeyOf(uint64_t first, uint64_t second) {
  const auto bytes = std::bit_cast<std::array<char, 16>>(std::array{first, second});
  return {bytes.begin(), bytes.end()};
}

// For a std::string that can be saved. One that is made again is prefixed with the context.
struct Prefix : Cache::CreateContext {
  std::string text;
};

template <rocksdb::CacheEntryRole kRole>
const Helper* Saving() {
  static const Helper basic(kRole, [](void* object, rocksdb::MemoryAllocator* /*allocator*/) {
    delete static_cast<std::string*>(object);
  });
  static const Helper full(
      kRole, basic.del_cb, [](void* object) { return static_cast<std::string*>(object)->size(); },
      [](void* object, size_t offset, size_t length, char* out) {
        static_cast<std::string*>(object)->copy(out, length, offset);
        return rocksdb::Status::OK();
      },
      [](const Slice& data, rocksdb::CompressionType /*type*/, rocksdb::CacheTier /*source*/,
         Cache::CreateContext* context, rocksdb::MemoryAllocator* /*allocator*/, void** object,
         size_t* charge) {
        if (context == nullptr) {
          return rocksdb::Status::Corruption();
        }
        *object = new std::string(static_cast<Prefix*>(context)->text + data.ToString());
        *charge = 3 * kBlock;
        return rocksdb::Status::OK();
      },
      &basic);
  return &full;
}

// A cache, and the objects that have been made for it.
class Fixture {
 public:
  // It has to be the cache's only owner, to see what the destructor does.
  explicit Fixture(rocksdb_options_t* options)
      : cache_(blockwash::TableOptions(*options)->block_cache) {
    options->rep.table_factory.reset();
    options->rep.blob_cache.reset();
  }

  Cache* operator->() { return cache_.get(); }

  Object* New(const std::string& key) {
    const std::lock_guard<std::mutex> lock(mutex_);
    Object& object = objects_.emplace_back();
    object.key = key;
    return &object;
  }

  Handle* Hold(const std::string& key, size_t charge = kBlock, Priority priority = Priority::LOW) {
    Handle* handle = nullptr;
    CHECK(cache_->Insert(key, New(key), Counting(), charge, &handle, priority).ok());
    CHECK(handle != nullptr);
    return handle;
  }

  Object* Put(const std::string& key, Priority priority = Priority::LOW) {
    Object* object = New(key);
    CHECK(cache_->Insert(key, object, Counting(), kBlock, nullptr, priority).ok());
    return object;
  }

  Object* Of(Handle* handle) { return static_cast<Object*>(cache_->Value(handle)); }

  void* Find(const std::string& key, Priority priority = Priority::LOW) {
    Handle* handle = cache_->Lookup(key, nullptr, nullptr, priority);
    if (handle == nullptr) {
      return nullptr;
    }
    void* object = cache_->Value(handle);
    cache_->Release(handle);
    return object;
  }

  // Reads three times the capacity through the cache.
  void Flood() {
    for (size_t i = 0; i < 3 * cache_->GetCapacity() / kBlock; ++i) {
      cache_->Release(Hold("flood " + std::to_string(i)));
    }
  }

  void Close() {
    // The Rust handle on an LRUCache keeps that alive.
    if (cache_.use_count() > 1) {
      cache_->EraseUnRefEntries();
    }
    cache_.reset();
    for (const Object& object : objects_) {
      CHECK(object.deletions == 1);
    }
  }

 private:
  std::mutex mutex_;
  std::deque<Object> objects_;
  std::shared_ptr<Cache> cache_;
};

const char* Run(rocksdb_options_t* options, void (*body)(Fixture&)) noexcept {
  // After a failure there may be handles left, and then the cache cannot be destroyed.
  auto cache = std::make_unique<Fixture>(options);
  try {
    body(*cache);
    cache->Close();
    return nullptr;
  } catch (const Failure& failure) {
    [[maybe_unused]] const Fixture* leaked = cache.release();
    return failure.check;
  }
}

}  // namespace

#define CASE(name)                                                   \
  static void name##_body(Fixture& cache);                           \
  extern "C" const char* name(rocksdb_options_t* options) noexcept { \
    return Run(options, name##_body);                                \
  }                                                                  \
  static void name##_body(Fixture& cache)

CASE(a_handle_gives_back_what_was_inserted) {
  Object* object = cache.Put("key");
  Handle* handle = cache->Lookup("key");
  CHECK(handle != nullptr && cache.Of(handle) == object);
  CHECK(cache->GetCharge(handle) == kBlock && cache->GetUsage(handle) >= kBlock);
  CHECK(cache->GetCacheItemHelper(handle) == Counting());
  bool same = false;
  cache->ApplyToHandle(cache.operator->(), handle,
                       [&](const Slice& key, void* value, size_t charge, const Helper* helper) {
                         same = key == "key" && value == object && charge == kBlock &&
                                helper == Counting();
                       });
  CHECK(same);
  CHECK(!cache->Release(handle));
  CHECK(cache->GetUsage() >= kBlock && cache->GetOccupancyCount() == 1);
  CHECK(cache.Find("other") == nullptr);
}

CASE(keys_may_have_any_length) {
  std::vector<Object*> objects;
  for (const size_t length : {0, 1, 15, 16, 17, 70000}) {
    objects.push_back(cache.Put(std::string(length, '\0')));
  }
  for (Object* object : objects) {
    CHECK(cache.Find(object->key) == object);
  }
}

CASE(a_lookup_need_not_repeat_the_priority) {
  for (const Priority stored : {Priority::HIGH, Priority::LOW, Priority::BOTTOM}) {
    Object* object = cache.Put("key", stored);
    for (const Priority asked : {Priority::HIGH, Priority::LOW, Priority::BOTTOM}) {
      CHECK(cache.Find("key", asked) == object);
    }
    cache->Erase("key");
    CHECK(cache.Find("key", stored) == nullptr);
  }
}

CASE(an_insert_replaces_an_entry_of_any_priority) {
  for (const Priority priority : {Priority::LOW, Priority::HIGH, Priority::HIGH, Priority::LOW}) {
    Object* object = cache.Put("key", priority);
    CHECK(cache.Find("key", Priority::LOW) == object);
    CHECK(cache.Find("key", Priority::HIGH) == object);
    CHECK(cache->GetOccupancyCount() == 1);
  }
}

CASE(the_deleter_waits_for_the_last_release) {
  Handle* handle = cache.Hold("key");
  Object* object = cache.Of(handle);
  CHECK(cache->Ref(handle));
  cache->Erase("key");
  CHECK(cache.Find("key") == nullptr);
  cache->Release(handle);
  cache.Flood();
  CHECK(object->deletions == 0 && cache.Of(handle) == object);
  cache->Release(handle);
  cache.Flood();
  CHECK(object->deletions == 1);
}

CASE(the_deleter_may_be_null) {
  int object = 0;
  CHECK(cache->Insert("key", &object, &rocksdb::kNoopCacheItemHelper, 0).ok());
  CHECK(cache.Find("key") == &object);
  cache->Erase("key");
  CHECK(cache.Find("key") == nullptr);
}

CASE(a_null_value_is_found_like_any_other) {
  for (const std::string& key : {std::string("key"), KeyOf(7, 7)}) {
    CHECK(cache->Insert(key, nullptr, &rocksdb::kNoopCacheItemHelper, kBlock).ok());
    Handle* handle = cache->Lookup(key);
    CHECK(handle != nullptr && cache->Value(handle) == nullptr);
    CHECK(cache->GetCharge(handle) == kBlock && cache->GetUsage() / kBlock == 1);
    cache->Release(handle);
    cache->Erase(key);
    CHECK(cache->Lookup(key) == nullptr);
  }
}

CASE(usage_includes_a_held_entry_that_was_replaced_or_erased) {
  const auto usage_is = [&](size_t all, size_t pinned) {
    return cache->GetUsage() / kBlock == all && cache->GetPinnedUsage() / kBlock == pinned;
  };
  Handle* first = cache.Hold("key", kBlock);
  Handle* again = cache->Lookup("key");
  Handle* second = cache.Hold("key", 10 * kBlock);
  Handle* third = cache.Hold("key", 100 * kBlock, Priority::HIGH);
  CHECK(usage_is(111, 111));
  cache->Release(first);
  CHECK(usage_is(111, 111));
  cache->Release(again);
  cache->Erase("key");
  CHECK(usage_is(110, 110));
  cache->Release(third);
  CHECK(usage_is(10, 10));
  cache->Release(second);
  CHECK(cache->GetUsage() == 0);
}

CASE(only_the_last_release_erases) {
  Handle* first = cache.Hold("key", kBlock, Priority::HIGH);
  Object* object = cache.Of(first);
  Handle* second = cache->Lookup("key");
  CHECK(!cache->Release(first, /*erase_if_last_ref=*/true));
  CHECK(cache.Find("key") == object);
  CHECK(cache->Release(second, /*useful=*/true, /*erase_if_last_ref=*/true));
  CHECK(cache.Find("key") == nullptr);
}

CASE(releasing_a_replaced_entry_spares_its_successor) {
  Handle* old = cache.Hold("key");
  Object* successor = cache.Put("key");
  CHECK(cache->Release(old, /*erase_if_last_ref=*/true));
  CHECK(cache.Find("key") == successor);
}

CASE(a_held_entry_outlasts_a_flood) {
  // RocksDB's statistics collector is such an entry: of no charge, and seldom looked up.
  Handle* handle = cache.Hold("key", 0, Priority::HIGH);
  cache.Flood();
  CHECK(cache.Find("key") == cache.Of(handle));
  CHECK(cache->GetUsage() <= cache->GetCapacity());
  cache->Release(handle);
}

CASE(a_full_cache_still_gives_handles) {
  std::vector<Handle*> handles{cache.Hold("too large", 2 * cache->GetCapacity())};
  for (size_t i = 0; i < 2 * cache->GetCapacity() / (16 * kBlock); ++i) {
    handles.push_back(cache.Hold(std::to_string(i), 16 * kBlock));
  }
  CHECK(cache->GetUsage() >= 4 * cache->GetCapacity());
  cache.Put("no handle");
  for (Handle* handle : handles) {
    CHECK(cache.Of(handle)->deletions == 0);
    cache->Release(handle);
  }
  CHECK(cache->GetUsage() <= cache->GetCapacity());
}

CASE(a_strict_refusal_leaves_the_object_with_the_caller) {
  CHECK(!cache->HasStrictCapacityLimit());
  cache->SetStrictCapacityLimit(true);
  CHECK(cache->HasStrictCapacityLimit());
  Handle* held = cache.Hold("held", 5 * kMiB);
  Object* object = cache.New("key");
  Handle* handle = held;
  CHECK(cache->Insert("key", object, Counting(), 5 * kMiB, &handle).IsMemoryLimit());
  CHECK(handle == nullptr && object->deletions == 0 && cache.Find("key") == nullptr);
  CHECK(cache->Insert(KeyOf(0, 1), nullptr, &rocksdb::kNoopCacheItemHelper, 5 * kMiB, &handle)
            .IsMemoryLimit());
  cache->Release(held, /*erase_if_last_ref=*/true);
  CHECK(cache->Insert("key", object, Counting(), 5 * kMiB, &handle).ok());
  cache->Release(handle);
}

CASE(an_insert_without_a_handle_succeeds_without_room_and_deletes_its_object) {
  Handle* held = cache.Hold("held", 5 * kMiB);
  for (const bool strict : {false, true}) {
    cache->SetStrictCapacityLimit(strict);
    for (const size_t charge : {5 * kMiB, 2 * cache->GetCapacity()}) {
      Object* object = cache.New("key");
      CHECK(cache->Insert("key", object, Counting(), charge).ok());
      CHECK(object->deletions == 1 && cache.Find("key") == nullptr);
      CHECK(cache->Insert(KeyOf(0, 1), nullptr, &rocksdb::kNoopCacheItemHelper, charge).ok());
      CHECK(cache->GetUsage() < 6 * kMiB);
    }
  }
  cache->Release(held);
}

CASE(a_standalone_entry_is_charged_and_never_found) {
  Object* object = cache.New("key");
  Handle* handle = cache->CreateStandalone("key", object, Counting(), 2 * cache->GetCapacity(),
                                           /*allow_uncharged=*/false);
  CHECK(handle != nullptr && cache.Of(handle) == object && cache.Find("key") == nullptr);
  CHECK(cache->GetUsage() >= 2 * cache->GetCapacity());
  cache->Release(handle);
  CHECK(object->deletions == 1 && cache->GetUsage() == 0);
}

CASE(a_strict_standalone_entry_is_uncharged_or_refused) {
  cache->SetStrictCapacityLimit(true);
  Object* object = cache.New("key");
  const size_t charge = 2 * cache->GetCapacity();
  CHECK(cache->CreateStandalone("key", object, Counting(), charge, false) == nullptr);
  Handle* handle = cache->CreateStandalone("key", object, Counting(), charge, true);
  CHECK(handle != nullptr && object->deletions == 0 && cache->GetUsage() < kBlock);
  cache->Release(handle);
}

CASE(reservations_displace_entries_until_released) {
  cache.Flood();
  const size_t entries = cache->GetOccupancyCount();
  std::array<Handle*, 24> handles{};
  for (Handle*& handle : handles) {
    const std::string key = KeyOf(0, cache->NewId());
    CHECK(cache->Insert(key, nullptr, &rocksdb::kNoopCacheItemHelper, kMiB / 4, &handle).ok());
    CHECK(cache->Value(handle) == nullptr && cache->GetCharge(handle) == kMiB / 4);
  }
  CHECK(cache->GetOccupancyCount() < entries / 3 && cache->GetPinnedUsage() >= 6 * kMiB);
  CHECK(cache->GetUsage() <= cache->GetCapacity());
  for (Handle* handle : handles) {
    CHECK(cache->Release(handle, /*erase_if_last_ref=*/true));
  }
  CHECK(cache->GetPinnedUsage() == 0 && cache->GetUsage() <= 2 * kMiB);
}

CASE(pinned_usage_counts_what_is_held) {
  cache.Put("not held");
  Handle* data = cache.Hold("data", 10 * kBlock);
  Handle* index = cache.Hold("index", 100 * kBlock, Priority::HIGH);
  CHECK(cache->Ref(index));
  CHECK(cache->GetPinnedUsage() / kBlock == 110);
  cache->Release(index);
  cache->Release(index);
  CHECK(cache->GetPinnedUsage() / kBlock == 10);
  cache->Release(data);
  CHECK(cache->GetPinnedUsage() == 0 && cache->GetUsage() >= 111 * kBlock);
}

CASE(a_walk_sees_each_entry_once) {
  std::multiset<void*> expected;
  for (int i = 0; i < 500; ++i) {
    expected.insert(cache.Put(std::to_string(i), i % 3 == 0 ? Priority::HIGH : Priority::LOW));
  }
  std::multiset<void*> seen;
  cache->ApplyToAllEntries(
      [&](const Slice& key, void* object, size_t charge, const Helper* helper) {
        CHECK(key == static_cast<Object*>(object)->key && charge == kBlock && helper == Counting());
        seen.insert(object);
      },
      {});
  CHECK(seen == expected);
}

CASE(a_walk_after_evictions_and_replacements_sees_what_is_left) {
  for (uint64_t i = 0; i < 20000; ++i) {
    cache.Put(KeyOf(1 + i / 1000, i * i % 701));
  }
  std::set<std::string> seen;
  cache->ApplyToAllEntries(
      [&](const Slice& key, auto&&... /*rest*/) { CHECK(seen.insert(key.ToString()).second); }, {});
  CHECK(seen.size() > 1000 && seen.size() == cache->GetOccupancyCount());
}

CASE(an_exception_in_a_walk_reaches_its_caller) {
  struct Stop {};
  Object* object = cache.Put("one");
  cache.Put("two");
  int calls = 0;
  int caught = 0;
  try {
    const auto stop = [&](auto&&... /*entry*/) {
      ++calls;
      throw Stop{};
    };
    cache->ApplyToAllEntries(stop, {});
  } catch (const Stop&) {
    ++caught;
  }
  CHECK(calls == 1 && caught == 1 && cache.Find("one") == object);
}

CASE(lowering_the_capacity_evicts) {
  cache.Flood();
  CHECK(cache->GetCapacity() == 8 * kMiB && cache->GetUsage() > 6 * kMiB);
  cache->SetCapacity(2 * kMiB);
  CHECK(cache->GetCapacity() == 2 * kMiB && cache->GetUsage() <= 2 * kMiB);
}

CASE(clearing_leaves_nothing_to_find) {
  cache.Put("data");
  cache.Put("index", Priority::HIGH);
  cache->EraseUnRefEntries();
  CHECK(cache.Find("data") == nullptr && cache.Find("index") == nullptr);
  CHECK(cache->GetUsage() == 0);
}

CASE(clearing_spares_what_is_held) {
  Handle* held = cache.Hold("held");
  cache.Put("blob", Priority::BOTTOM);
  cache->EraseUnRefEntries();
  CHECK(cache.Find("held") == cache.Of(held) && cache->GetOccupancyCount() == 1);
  cache->Release(held);
}

CASE(new_ids_do_not_repeat) {
  std::set<uint64_t> ids;
  for (int i = 0; i < 1000; ++i) {
    CHECK(ids.insert(cache->NewId()).second);
  }
}

CASE(racing_threads_delete_each_object_once) {
  std::atomic<int> wrong{0};
  const auto race = [&](unsigned seed) {
    std::minstd_rand random(seed);
    std::array<Handle*, 8> held{};
    for (int i = 0; i < 50000; ++i) {
      const std::string key = std::to_string(random() % (i % 2 == 0 ? 16 : 4000));
      const Priority priority = random() % 4 == 0 ? Priority::HIGH : Priority::LOW;
      Handle* handle = cache->Lookup(key, nullptr, nullptr, priority);
      handle = handle != nullptr ? handle : cache.Hold(key, 1 + random() % (4 * kBlock), priority);
      wrong += static_cast<int>(cache.Of(handle)->key != key);
      if (random() % 16 == 0) {
        cache->Erase(key);
      }
      if (Handle* old = std::exchange(held.at(random() % held.size()), handle); old != nullptr) {
        wrong += cache.Of(old)->deletions;
        cache->Release(old, /*erase_if_last_ref=*/random() % 8 == 0);
      }
    }
    for (Handle* handle : held) {
      cache->Release(handle);
    }
  };
  { const std::array threads{std::jthread(race, 1), std::jthread(race, 2), std::jthread(race, 3)}; }
  CHECK(wrong == 0);
}

// This one needs a disk.
CASE(only_an_object_of_a_file_comes_back_and_only_through_a_helper_of_its_role) {
  const Helper* data = Saving<rocksdb::CacheEntryRole::kDataBlock>();
  const std::array counted{KeyOf(0, 1), KeyOf(0, UINT64_MAX), std::string("key")};
  for (const std::string& key : {counted[0], counted[1], counted[2], KeyOf(7, 0)}) {
    CHECK(cache->Insert(key, new std::string("saved"), data, kBlock).ok());
  }
  cache.Put(KeyOf(7, 1));
  // Held entries leave no room for those.
  std::vector<Handle*> held;
  while (cache->GetUsage() < 2 * cache->GetCapacity()) {
    held.push_back(cache.Hold(std::to_string(held.size())));
  }
  for (Handle* handle : held) {
    cache->Release(handle, /*erase_if_last_ref=*/true);
  }
  CHECK(cache->GetOccupancyCount() == 0);
  Prefix prefix{{}, "was "};
  for (const std::string& key : {counted[0], counted[1], counted[2], KeyOf(7, 1)}) {
    CHECK(cache->Lookup(key, data, &prefix) == nullptr);
  }
  const std::string key = KeyOf(7, 0);
  CHECK(cache->Lookup(key) == nullptr && cache->Lookup(key, Counting()) == nullptr);
  CHECK(cache->Lookup(key, Saving<rocksdb::CacheEntryRole::kIndexBlock>(), &prefix) == nullptr);
  CHECK(cache->Lookup(key, data, /*create_context=*/nullptr) == nullptr);
  Handle* handle = cache->Lookup(key, data, &prefix);
  CHECK(handle != nullptr && *static_cast<std::string*>(cache->Value(handle)) == "was saved");
  CHECK(cache->GetCharge(handle) == 3 * kBlock && cache->GetPinnedUsage() == 3 * kBlock);
  CHECK(cache.Find(key) == cache->Value(handle));
  cache->Release(handle);
}
