// A manager does not show its cache and cannot be subclassed, and std::get_deleter needs the type
// information that this is built without. So the managers that are made here are listed.

#include "memtables.h"

#include <mutex>
#include <unordered_map>
#include <utility>

namespace blockwash {
namespace {

using rocksdb::WriteBufferManager;

struct Managers {
  std::mutex mutex;
  std::unordered_map<const WriteBufferManager*, const Store*> stores;
};

// A manager that is listed for as long as it lives. It shares the list, which has to be there even
// if RocksDB's threads drop a manager while the process exits.
class ListedManager {
 public:
  ListedManager(std::shared_ptr<Managers> list, size_t limit, std::shared_ptr<rocksdb::Cache> cache,
                const Store* store)
      : list_(std::move(list)), manager_(limit, std::move(cache)) {
    const std::lock_guard<std::mutex> lock(list_->mutex);
    list_->stores.emplace(&manager_, store);
  }

  ListedManager(const ListedManager&) = delete;
  ListedManager(ListedManager&&) = delete;
  ListedManager& operator=(const ListedManager&) = delete;
  ListedManager& operator=(ListedManager&&) = delete;

  ~ListedManager() {
    const std::lock_guard<std::mutex> lock(list_->mutex);
    list_->stores.erase(&manager_);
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

}  // namespace

std::shared_ptr<WriteBufferManager> NewChargingManager(size_t limit,
                                                       std::shared_ptr<rocksdb::Cache> cache,
                                                       const Store* store) {
  const auto listed = std::make_shared<ListedManager>(List(), limit, std::move(cache), store);
  return {listed, listed->manager()};
}

const Store* ChargedStore(const WriteBufferManager* manager) {
  Managers& list = *List();
  const std::lock_guard<std::mutex> lock(list.mutex);
  const auto found = list.stores.find(manager);
  return found == list.stores.end() ? nullptr : found->second;
}

}  // namespace blockwash
