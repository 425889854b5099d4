// The write buffer managers that charge memtables to a tenant.

#pragma once

#include <cstddef>
#include <memory>

#include "bridge.h"
#include "rocksdb/options.h"

namespace blockwash {

// Gives the options a new manager, which charges that tenant's cache and keeps it alive.
void ChargeMemtables(rocksdb::DBOptions& options, const std::shared_ptr<rocksdb::Cache>& cache,
                     size_t limit, Stall stall);

// If they charge another tenant than this cache's, they get a manager of the same kind for it.
void FollowTenant(rocksdb::DBOptions& options, const std::shared_ptr<rocksdb::Cache>& cache);

}  // namespace blockwash
