// Calls of an object's helper. A TenantCache has no allocator, so objects are on the ordinary heap.
//
// What is saved is the helper's role, and then what its `saveto_cb` writes.

#include <cstddef>

#include "bridge.h"

namespace blockwash {

void blockwash_rocksdb_delete(void* object, const Helper* helper) noexcept {
  if (helper->del_cb != nullptr) {
    helper->del_cb(object, /*allocator=*/nullptr);
  }
}

size_t blockwash_rocksdb_saved_size(void* object, const Helper* helper) noexcept {
  const size_t size = helper->IsSecondaryCacheCompatible() ? helper->size_cb(object) : 0;
  return size == 0 ? 0 : 1 + size;
}

bool blockwash_rocksdb_save(void* object, const Helper* helper, char* out, size_t len) noexcept {
  *out = static_cast<char>(helper->role);
  return helper->saveto_cb(object, /*from_offset=*/0, len - 1, out + 1).ok();
}

void* blockwash_rocksdb_make(const Helper* helper, rocksdb::Cache::CreateContext* context,
                             const char* saved, size_t len, size_t* charge) noexcept {
  if (len == 0 || *saved != static_cast<char>(helper->role)) {
    return nullptr;
  }
  void* object = nullptr;
  // The tier says which form the bytes have, and this is the one for those of `saveto_cb`.
  const rocksdb::Status status = helper->create_cb({saved + 1, len - 1}, rocksdb::kNoCompression,
                                                   rocksdb::CacheTier::kVolatileTier, context,
                                                   /*allocator=*/nullptr, &object, charge);
  return status.ok() ? object : nullptr;
}

}  // namespace blockwash
