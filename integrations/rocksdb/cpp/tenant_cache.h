// The rocksdb::Cache of a store.

#pragma once

#include <memory>

#include "bridge.h"

namespace blockwash {

// It owns the store.
std::shared_ptr<rocksdb::Cache> NewTenantCache(Store* store);

// Null if there is no cache, or if it is of another kind.
const Store* StoreOf(const rocksdb::Cache* cache);

}  // namespace blockwash
