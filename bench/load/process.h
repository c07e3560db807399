#pragma once

#include <filesystem>
#include <fstream>
#include <stdexcept>
#include <string>

#include "system.h"

namespace load {

// Another process, as the kernel accounts for it. The times of a running thread lag by up to a
// scheduler tick, and are exact once it sleeps.
class Process {
 public:
  explicit Process(pid_t pid)
      : threads_("/proc/" + std::to_string(pid) + "/task"),
        mainThread_(threads_ / std::to_string(pid)) {
    if (clock_getcpuclockid(pid, &clock_) != 0) throw std::runtime_error("no CPU clock to read");
  }

  // User and system time over all threads, those that have ended included.
  Nanos cpu() const { return readClock(clock_); }

  // That of the main thread alone, which runs the event loop.
  Nanos loopCpu() const { return std::stoll(read("schedstat")); }

  // Whether every thread sleeps. The clock gives away one that handed work on during the search.
  bool isAtRest() const {
    const Nanos before = cpu();
    for (const auto& thread : std::filesystem::directory_iterator(threads_)) {
      std::string stat;  // stays empty if the thread has just ended
      std::getline(std::ifstream(thread.path() / "stat"), stat);
      if (!stat.empty() && stat.at(stat.rfind(')') + 2) == 'R') return false;
    }
    return cpu() == before;
  }

  double residentBytes() const {
    const std::string pages = read("statm");
    return std::stod(pages.substr(pages.find(' '))) * getpagesize();
  }

 private:
  std::string read(const char* file) const {
    std::string line;
    if (std::getline(std::ifstream(mainThread_ / file), line)) return line;
    throw std::runtime_error("cannot read " + (mainThread_ / file).string());
  }

  std::filesystem::path threads_;
  std::filesystem::path mainThread_;
  clockid_t clock_;
};

}  // namespace load
