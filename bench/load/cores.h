#pragma once

#include <fstream>
#include <set>
#include <sstream>
#include <string>

#include "system.h"

namespace load {

// The cores that the server and the generator may use, from a list such as "0,1".
class Cores {
 public:
  explicit Cores(const std::string& list) {
    std::istringstream numbers(list);
    for (std::string number; std::getline(numbers, number, ',');) names_.insert("cpu" + number);
  }

  size_t count() const { return names_.size(); }

  // The kernel keeps this exactly but shows it in steps of 10 ms, so only a mean of slices is good.
  Nanos idleTime() const {
    std::ifstream stat("/proc/stat");
    Nanos steps = 0;
    for (std::string line; std::getline(stat, line) && line.rfind("cpu", 0) == 0;) {
      std::string name;
      Nanos user, nice, system, idle, awaitingDisk;
      std::istringstream(line) >> name >> user >> nice >> system >> idle >> awaitingDisk;
      if (names_.count(name)) steps += idle + awaitingDisk;
    }
    return steps * (kSecond / sysconf(_SC_CLK_TCK));
  }

 private:
  std::set<std::string> names_;
};

}  // namespace load
