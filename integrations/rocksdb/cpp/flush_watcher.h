// Lets a write buffer manager stall writers only while one of its databases is flushing.
//
// A stall starts no flush. One that is always allowed never ends if the limit is filled by an idle
// database's memtables, or by those that the writer's own iterator keeps.

#pragma once

#include <memory>
#include <mutex>
#include <set>
#include <thread>
#include <utility>

#include "rocksdb/db.h"
#include "rocksdb/listener.h"
#include "rocksdb/write_buffer_manager.h"

namespace blockwash {

class FlushWatcher final : public rocksdb::EventListener {
 public:
  explicit FlushWatcher(std::weak_ptr<rocksdb::WriteBufferManager> manager)
      : manager_(std::move(manager)) {}

  void OnFlushBegin(rocksdb::DB* database, const rocksdb::FlushJobInfo& /*flush*/) override {
    // A clone of the options keeps this listener, even if it is given another manager.
    if (database->GetDBOptions().write_buffer_manager != manager_.lock()) {
      return;
    }
    const std::lock_guard<std::mutex> lock(mutex_);
    flushing_.insert(std::this_thread::get_id());
    Update();
  }

  // Every job ends with this, on its own thread. One that fails has no OnFlushCompleted.
  void OnBackgroundJobPressureChanged(rocksdb::DB* /*db*/,
                                      const rocksdb::BackgroundJobPressure& /*jobs*/) override {
    const std::lock_guard<std::mutex> lock(mutex_);
    flushing_.erase(std::this_thread::get_id());
    Update();
  }

 private:
  void Update() {
    if (const auto manager = manager_.lock()) {
      manager->SetAllowStall(!flushing_.empty());
    }
  }

  std::weak_ptr<rocksdb::WriteBufferManager> manager_;
  std::mutex mutex_;
  std::set<std::thread::id> flushing_;
};

}  // namespace blockwash
