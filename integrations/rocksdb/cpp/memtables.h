// The write buffer managers that charge memtables to a tenant.

#pragma once

#include <cstddef>
#include <memory>

#include "bridge.h"
#include "rocksdb/write_buffer_manager.h"

namespace blockwash {

// A manager that charges `cache`, of which `store` is Rust's half. It keeps both alive.
std::shared_ptr<rocksdb::WriteBufferManager> NewChargingManager(
    size_t limit, std::shared_ptr<rocksdb::Cache> cache, const Store* store);

// The store that `manager` charges. Null if there is no manager, or if it is the user's own.
const Store* ChargedStore(const rocksdb::WriteBufferManager* manager);

}  // namespace blockwash
