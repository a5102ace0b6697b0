#include "core/base/machine.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

namespace hcov {
namespace {

class MachineMemoryTest : public testing::Test {
 protected:
  void TearDown() override { std::filesystem::remove_all(root_); }

  void Write(const std::string& name, const std::string& text) const {
    std::filesystem::create_directories((root_ / name).parent_path());
    std::ofstream(root_ / name) << text;
  }
  std::size_t Memory() const { return MachineMemory(root_); }
  std::size_t Available() const { return AvailableMemory(root_); }

 private:
  std::filesystem::path root_ = testing::TempDir() + "hcov-machine-" + std::to_string(getpid());
};

TEST_F(MachineMemoryTest, IsAContainersLimit) {
  const std::size_t physical = Memory();
  Write("proc/self/cgroup", "0::/\n");
  Write("sys/fs/cgroup/memory.max", "max\n");
  EXPECT_EQ(Memory(), physical);
  Write("sys/fs/cgroup/memory.max", "5000\n");
  EXPECT_EQ(Memory(), 5000);
}

TEST_F(MachineMemoryTest, IsTheLowestLimitAboveAService) {
  Write("proc/self/cgroup", "0::/system.slice/hcovd.service\n");
  Write("sys/fs/cgroup/system.slice/other.service/memory.max", "1000\n");
  Write("sys/fs/cgroup/system.slice/hcovd.service/memory.max", "5000\n");
  EXPECT_EQ(Memory(), 5000);
  Write("sys/fs/cgroup/system.slice/memory.max", "3000\n");
  EXPECT_EQ(Memory(), 3000);
}

TEST_F(MachineMemoryTest, FollowsTheMemoryControllerOfVersionOne) {
  Write("proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/job\n0::/\n");
  Write("sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1000\n");
  Write("sys/fs/cgroup/memory/job/memory.limit_in_bytes", "5000\n");
  EXPECT_EQ(Memory(), 5000);
}

TEST_F(MachineMemoryTest, WhatIsAvailableIsTheLeastOfSystemAndCgroup) {
  Write("proc/meminfo", "MemTotal: 90 kB\nMemAvailable: 4 kB\n");
  EXPECT_EQ(Available(), 4096);
  Write("proc/self/cgroup", "0::/\n");
  Write("sys/fs/cgroup/memory.max", "5000\n");
  Write("sys/fs/cgroup/memory.stat", "anon 3000\nfile 1500\n");
  EXPECT_EQ(Available(), 2000);
}

}  // namespace
}  // namespace hcov
