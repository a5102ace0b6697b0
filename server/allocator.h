#pragma once

// All settings of the allocator. Only programs link them: a library must not choose its host's.

namespace hcov::server {

/// For a program that answers request after request; call it before any thread starts. Freed memory
/// is then kept for ten seconds, large blocks too, unless the watchdog needs it back. Touching
/// fresh pages costs a warm product more than its copies do. A single command would gain nothing by
/// it, and take half as much memory again.
void KeepFreedMemory();

}  // namespace hcov::server
