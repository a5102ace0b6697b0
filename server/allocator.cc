// jemalloc reads its settings from this symbol. Factorizations make millions of small blocks, which
// are cheaper to touch on huge pages; a background thread returns idle memory within a second.
extern "C" {
const char* malloc_conf = "thp:always,background_thread:true,dirty_decay_ms:1000";
}
