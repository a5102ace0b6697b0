#pragma once

#include <optional>
#include <string>
#include <vector>

#include "server/store/disk.h"

// The records of a store, and the blobs that they hold. Store documents each of these.

namespace hcov::server::store {

void PutRecord(Disk& disk, const std::string& name, std::string_view content,
               const std::vector<Store::HeldBlob>& blobs, const Store::Permission& may_replace,
               const Context& context);
bool SwapBlob(Disk& disk, const std::string& name, std::string_view content,
              const std::string& old_key, const Store::HeldBlob& blob, const Context& context);
std::optional<Record> GetRecord(Disk& disk, const std::string& name);
std::vector<Record> ListRecords(Disk& disk, const Store::NameTest& wanted);
bool DeleteRecord(Disk& disk, const std::string& name, const Store::Permission& may_delete,
                  const Context& context);

/// Makes droppable the blobs that a crash left held by no record. Throws StoreError if the store
/// cannot be written.
void RecoverRecords(Disk& disk);

}  // namespace hcov::server::store
