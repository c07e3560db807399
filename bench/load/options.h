#pragma once

#include <map>
#include <stdexcept>
#include <string>

namespace load {

// Command-line arguments of the form name=value.
class Options {
 public:
  Options(int argc, char** argv) {
    for (int i = 1; i < argc; i++) {
      const std::string argument = argv[i];
      const size_t equals = argument.find('=');
      if (equals == std::string::npos) throw std::runtime_error("not name=value: " + argument);
      values_[argument.substr(0, equals)] = argument.substr(equals + 1);
    }
  }

  const std::string& text(const std::string& name) const {
    const auto found = values_.find(name);
    if (found == values_.end()) throw std::runtime_error("missing argument: " + name);
    return found->second;
  }

  double number(const std::string& name) const { return std::stod(text(name)); }
  size_t count(const std::string& name) const { return std::stoul(text(name)); }
  bool has(const std::string& name) const { return values_.count(name); }
  bool flag(const std::string& name) const { return has(name) && text(name) == "true"; }

 private:
  std::map<std::string, std::string> values_;
};

}  // namespace load
