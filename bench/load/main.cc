// The load generator. Runs one scenario against a WebSocket server on loopback, checks every
// reply, and prints what it measured as lines of JSON. lib/launch.mjs supplies the arguments.

#include <signal.h>

#include <iostream>
#include <memory>

#include "broadcast.h"
#include "churn.h"
#include "echo.h"
#include "game.h"
#include "resume.h"
#include "storm.h"

namespace load {
namespace {

std::unique_ptr<Scenario> makeScenario(Context& context, const Options& options) {
  const std::string& name = options.text("scenario");
  if (name == "echo") return std::make_unique<Echo>(context, options);
  if (name == "paced") return std::make_unique<PacedEcho>(context, options);
  if (name == "broadcast") return std::make_unique<Broadcast>(context, options);
  if (name == "paced-broadcast") return std::make_unique<PacedBroadcast>(context, options);
  if (name == "single-broadcast") return std::make_unique<SingleBroadcast>(context, options);
  if (name == "ticks") return std::make_unique<Ticks>(context, options);
  if (name == "churn") return std::make_unique<Churn>(context, options);
  if (name == "storm") return std::make_unique<Storm>(context, options);
  if (name == "resume") return std::make_unique<Resume>(context, options);
  if (name == "game") return std::make_unique<Game>(context, options);
  throw std::runtime_error("unknown scenario: " + name);
}

void print(const Figures& figures) {
  std::cout.precision(10);
  char separator = '{';
  for (const auto& [name, value] : figures) {
    std::cout << separator << '"' << name << "\":" << value;
    separator = ',';
  }
  std::cout << '}' << std::endl;
}

// Each line of input asks for a slice of so many seconds. A slice begins and ends with the server
// at rest, so that the CPU time is that of exactly the messages counted.
void runSlices(Scenario& scenario, Meter& meter) {
  print({{"ready", 1}});
  for (double seconds; std::cin >> seconds;) {
    scenario.concealPause();
    scenario.awaitRest();
    meter.open();
    scenario.start();
    scenario.runFor(seconds);
    scenario.finish();
    scenario.awaitRest();
    meter.close();
    print(meter.figures());
  }
}

void run(const Options& options) {
  Context context(options);
  const auto scenario = makeScenario(context, options);
  scenario->connect();
  if (options.flag("sliced")) return runSlices(*scenario, context.meter);
  scenario->start();
  if (options.flag("idle")) {
    scenario->finish();
    print({{"connections", options.number("connections")}});
  } else {
    scenario->runFor(options.number("warmup"));
    context.meter.open();
    scenario->measure(options.number("seconds"));
    context.meter.close();
    scenario->finish();
    print(context.meter.figures());
  }
  // The connections stay open until the harness has finished with the server.
  std::cin.get();
}

}  // namespace
}  // namespace load

int main(int argc, char** argv) {
  signal(SIGPIPE, SIG_IGN);
  try {
    load::run(load::Options(argc, argv));
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "load generator: " << error.what() << '\n';
    return 1;
  }
}
