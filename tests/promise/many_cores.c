// Preloaded, this makes a program believe that it has 192 cores.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
#include <unistd.h>

enum { kCores = 192 };

int sched_getaffinity(pid_t process, size_t size, cpu_set_t* cores) {
  (void)process;
  CPU_ZERO_S(size, cores);
  for (int core = 0; core < kCores; ++core) CPU_SET_S(core, size, cores);
  return 0;
}

long sysconf(int name) {
  if (name == _SC_NPROCESSORS_ONLN || name == _SC_NPROCESSORS_CONF) return kCores;
  long (*const real)(int) = (long (*)(int))dlsym(RTLD_NEXT, "sysconf");
  return real(name);
}
