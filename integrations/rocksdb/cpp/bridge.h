// Everything that crosses between C++ and Rust. src/ffi declares the same.
//
// Nothing unwinds through these functions: a panic aborts, and an exception terminates.

#pragma once

#include <cstddef>
#include <cstdint>

#include "rocksdb/advanced_cache.h"
#include "rocksdb/c.h"

namespace blockwash {

// Rust's half of a cache.
struct Store;

using Handle = rocksdb::Cache::Handle;
using Helper = rocksdb::Cache::CacheItemHelper;

// What RocksDB says of an item when it inserts one, and is told when it asks.
struct Parts {
  const char* key;
  size_t key_len;
  void* object;
  const Helper* helper;
  size_t charge;
};

// These are as wide as an int. GCC passes a narrower enum with stray upper bits, which Rust reads.
enum class Tier { kData, kMetadata, kBlobs };

// What becomes of an item that the tenant has no room for.
enum class IfFull { kKeep, kKeepUncharged, kRefuse };

// When writers wait at the limit on memtables.
enum class Stall { kWhileFlushing, kAlways };

enum class Verdict { kOk, kOtherVersion, kNotBlockBased, kCacheDisabled, kNoTenantCache };

using Visitor = void (*)(void* context, const Parts* item) noexcept;

extern "C" {

// Defined in Rust. A null handle from an insert is a refusal: the caller still owns the object.
Handle* blockwash_rocksdb_insert(const Store* store, const Parts* item, Tier tier, bool prewarm,
                                 IfFull if_full) noexcept;
Handle* blockwash_rocksdb_standalone(const Store* store, const Parts* item,
                                     IfFull if_full) noexcept;
Handle* blockwash_rocksdb_lookup(const Store* store, const char* key, size_t key_len, Tier likely,
                                 const Helper* maker,
                                 rocksdb::Cache::CreateContext* context) noexcept;
void blockwash_rocksdb_ref(Handle* handle) noexcept;
bool blockwash_rocksdb_release(const Store* store, Handle* handle, bool erase_if_last) noexcept;
Parts blockwash_rocksdb_parts(Handle* handle) noexcept;
void blockwash_rocksdb_erase(const Store* store, const char* key, size_t key_len) noexcept;
void blockwash_rocksdb_erase_unheld(const Store* store) noexcept;
void blockwash_rocksdb_for_each(const Store* store, Visitor visit, void* context) noexcept;
size_t blockwash_rocksdb_capacity(const Store* store) noexcept;
void blockwash_rocksdb_set_capacity(const Store* store, size_t capacity) noexcept;
size_t blockwash_rocksdb_usage(const Store* store) noexcept;
size_t blockwash_rocksdb_pinned_usage(const Store* store) noexcept;
size_t blockwash_rocksdb_entries(const Store* store) noexcept;
bool blockwash_rocksdb_same_tenant(const Store* one, const Store* other) noexcept;
void blockwash_rocksdb_close(Store* store) noexcept;

// Defined in options.cc. Without a row cache, `rows` is null.
uint32_t blockwash_rocksdb_version() noexcept;
Verdict blockwash_rocksdb_check(const rocksdb_options_t* options) noexcept;
Verdict blockwash_rocksdb_check_tenant_cache(const rocksdb_options_t* options) noexcept;
bool blockwash_rocksdb_has_row_cache(const rocksdb_options_t* options) noexcept;
void blockwash_rocksdb_attach(rocksdb_options_t* options, Store* blocks, Store* rows) noexcept;
void blockwash_rocksdb_share(rocksdb_options_t* family, const rocksdb_options_t* from) noexcept;
Verdict blockwash_rocksdb_charge_memtables(rocksdb_options_t* options, size_t limit,
                                           Stall stall) noexcept;

// Defined in objects.cc. A size of zero, false and null say that it cannot be done.
void blockwash_rocksdb_delete(void* object, const Helper* helper) noexcept;
size_t blockwash_rocksdb_saved_size(void* object, const Helper* helper) noexcept;
bool blockwash_rocksdb_save(void* object, const Helper* helper, char* out, size_t len) noexcept;
void* blockwash_rocksdb_make(const Helper* helper, rocksdb::Cache::CreateContext* context,
                             const char* saved, size_t len, size_t* charge) noexcept;

}  // extern "C"

}  // namespace blockwash
