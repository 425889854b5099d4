// The calls that put a tenant's cache in `Options`.

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

#include "bridge.h"
#include "c_options.h"
#include "memtables.h"
#include "rocksdb/version.h"
#include "tenant_cache.h"

namespace blockwash {
namespace {

// The C API lets the `rocksdb` crate run on a neighbouring release, but classes change with each.
bool LibraryMatchesHeaders() {
  return rocksdb::GetRocksVersionAsString(/*with_patch=*/false) ==
         std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR);
}

// For options that have passed `blockwash_rocksdb_check`.
void UseBlockCache(rocksdb_options_t& options, const std::shared_ptr<rocksdb::Cache>& cache) {
  // Copies of the options and open databases share the old factory, so it must not change.
  rocksdb::BlockBasedTableOptions table = *TableOptions(options);
  table.block_cache = cache;
  if (!table.cache_index_and_filter_blocks) {
    // An open table still holds just these, but its tenant is charged for them.
    table.cache_index_and_filter_blocks = true;
    table.metadata_cache_options.top_level_index_pinning = rocksdb::PinningTier::kAll;
    table.metadata_cache_options.unpartitioned_pinning = rocksdb::PinningTier::kAll;
  }
  options.rep.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table));

  // Blocks of compacted files would otherwise stay until their silence has been noticed.
  constexpr uint32_t kUncacheAggressiveness = 300;
  if (options.rep.uncache_aggressiveness == 0) {
    options.rep.uncache_aggressiveness = kUncacheAggressiveness;
  }
}

}  // namespace

uint32_t blockwash_rocksdb_version() noexcept { return 1000 * ROCKSDB_MAJOR + ROCKSDB_MINOR; }

Verdict blockwash_rocksdb_check(const rocksdb_options_t* options) noexcept {
  if (!LibraryMatchesHeaders()) {
    return Verdict::kOtherVersion;
  }
  const auto* table = TableOptions(*options);
  if (table == nullptr) {
    return Verdict::kNotBlockBased;
  }
  return table->no_block_cache ? Verdict::kCacheDisabled : Verdict::kOk;
}

Verdict blockwash_rocksdb_check_tenant_cache(const rocksdb_options_t* options) noexcept {
  if (const Verdict verdict = blockwash_rocksdb_check(options); verdict != Verdict::kOk) {
    return verdict;
  }
  const Store* store = StoreOf(TableOptions(*options)->block_cache.get());
  return store == nullptr ? Verdict::kNoTenantCache : Verdict::kOk;
}

bool blockwash_rocksdb_has_row_cache(const rocksdb_options_t* options) noexcept {
  return options->rep.row_cache != nullptr;
}

void blockwash_rocksdb_attach(rocksdb_options_t* options, Store* blocks, Store* rows) noexcept {
  const auto cache = NewTenantCache(blocks);
  UseBlockCache(*options, cache);
  options->rep.blob_cache = cache;
  if (rows != nullptr) {
    options->rep.row_cache = NewTenantCache(rows);
  }
  FollowTenant(options->rep, cache);
}

void blockwash_rocksdb_share(rocksdb_options_t* family, const rocksdb_options_t* from) noexcept {
  const auto& cache = TableOptions(*from)->block_cache;
  if (blockwash_rocksdb_check_tenant_cache(family) == Verdict::kNoTenantCache) {
    UseBlockCache(*family, cache);
  }
  if (StoreOf(family->rep.blob_cache.get()) == nullptr) {
    family->rep.blob_cache = cache;
  }
}

Verdict blockwash_rocksdb_charge_memtables(rocksdb_options_t* options, size_t limit,
                                           Stall stall) noexcept {
  const Verdict verdict = blockwash_rocksdb_check_tenant_cache(options);
  if (verdict == Verdict::kOk) {
    ChargeMemtables(options->rep, TableOptions(*options)->block_cache, limit, stall);
  }
  return verdict;
}

}  // namespace blockwash
