// Lets db_bench take --cache_uri=blockwash://BYTES, or blockwash://BYTES@FOLDER for a disk too.

#include <cstddef>
#include <memory>
#include <string>
#include <string_view>

#include "../cpp/c_options.h"
#include "rocksdb/advanced_cache.h"
#include "rocksdb/db_bench_tool.h"
#include "rocksdb/utilities/object_registry.h"

extern "C" const rocksdb_options_t* db_bench_options(size_t budget, const char* folder) noexcept;

namespace {

constexpr std::string_view kScheme = "blockwash://";

// A factory has to return a cache that nobody else owns. That costs each call one more virtual
// call than it does in a program that uses the crate.
class Forwarder final : public rocksdb::CacheWrapper {
 public:
  using CacheWrapper::CacheWrapper;
  const char* Name() const override { return target_->Name(); }
};

rocksdb::Cache* NewCache(const std::string& uri, std::unique_ptr<rocksdb::Cache>* owner,
                         std::string* error) {
  const size_t mark = uri.find('@');
  const std::string folder = mark == std::string::npos ? "" : uri.substr(mark + 1);
  const rocksdb_options_t* options =
      db_bench_options(std::stoull(uri.substr(kScheme.size())), folder.c_str());
  if (options == nullptr) {
    *error = "Could not make the cache " + uri;
    return nullptr;
  }
  *owner = std::make_unique<Forwarder>(blockwash::TableOptions(*options)->block_cache);
  return owner->get();
}

}  // namespace

int main(int argc, char** argv) {
  using rocksdb::ObjectLibrary;
  auto pattern = ObjectLibrary::PatternEntry("blockwash", /*optional=*/false).AddNumber("://");
  ObjectLibrary::Default()->AddFactory<rocksdb::Cache>(pattern, NewCache);
  ObjectLibrary::Default()->AddFactory<rocksdb::Cache>(pattern.AddSeparator("@"), NewCache);
  return rocksdb::db_bench_tool(argc, argv);
}
