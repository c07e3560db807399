#include "tls/session_registry.h"

#include <pthread.h>

#include <algorithm>
#include <mutex>

namespace fleetws {
namespace {

// A link of a ring. The session holds it as its extra data. Outside a ring, it links to itself.
struct Entry {
  void Unlink() {
    previous->next = next;
    next->previous = previous;
    previous = next = this;
  }

  void MoveAfter(Entry& other) {
    Unlink();
    previous = &other;
    next = other.next;
    next->previous = other.next = this;
  }

  Ssl* ssl = nullptr;
  pthread_t thread = pthread_self();
  Entry* previous = this;
  Entry* next = this;
};

struct Registry {
  std::mutex mutex;
  Entry newest_first;
  int index = -1;
};

// Never destroyed, since other threads may free sessions while the process exits.
Registry& Shared() {
  static Registry* const registry = new Registry();
  return *registry;
}

void OnMade(void* ssl, void*, ExData* data, int index, long, void*) {
  auto* entry = new Entry{static_cast<Ssl*>(ssl)};
  if (!OpenSsl::Get()->CRYPTO_set_ex_data(data, index, entry)) return delete entry;
  const std::lock_guard lock(Shared().mutex);
  entry->MoveAfter(Shared().newest_first);
}

void OnFreed(void*, void* value, ExData*, int, long, void*) {
  auto* entry = static_cast<Entry*>(value);
  if (!entry) return;
  const std::lock_guard lock(Shared().mutex);
  entry->Unlink();
  delete entry;
}

// A copy of a session must not share its entry, so it gets none.
int OnCopied(ExData*, const ExData*, void** value, int, long, void*) {
  *value = nullptr;
  return 1;
}

bool Matches(size_t (*get)(const Ssl*, void*, size_t), const Ssl* ssl, ConstBytes expected) {
  uint8_t message[64];
  return expected.size >= 12 && expected.size <= sizeof message &&
         get(ssl, message, sizeof message) == expected.size &&
         std::equal(expected.begin(), expected.end(), message);
}

}  // namespace

bool StartSessionRegistry() {
  static const bool started = [] {
    const OpenSsl* openssl = OpenSsl::Get();
    if (!openssl) return false;
    Shared().index = openssl->CRYPTO_get_ex_new_index(OpenSsl::kExIndexSsl, 0, nullptr, OnMade,
                                                      OnCopied, OnFreed);
    return Shared().index >= 0;
  }();
  return started;
}

Ssl* FindSession(ConstBytes finished, ConstBytes peer_finished) {
  if (!StartSessionRegistry()) return nullptr;
  const OpenSsl& openssl = *OpenSsl::Get();
  const std::lock_guard lock(Shared().mutex);
  Entry& ring = Shared().newest_first;
  for (Entry* entry = ring.next; entry != &ring; entry = entry->next) {
    if (pthread_equal(entry->thread, pthread_self()) &&
        Matches(openssl.SSL_get_finished, entry->ssl, finished) &&
        Matches(openssl.SSL_get_peer_finished, entry->ssl, peer_finished)) {
      // If it is busy, it will be looked for again.
      entry->MoveAfter(ring);
      return entry->ssl;
    }
  }
  return nullptr;
}

void ForgetSession(Ssl* ssl) {
  const std::lock_guard lock(Shared().mutex);
  if (void* entry = OpenSsl::Get()->SSL_get_ex_data(ssl, Shared().index))
    static_cast<Entry*>(entry)->Unlink();
}

}  // namespace fleetws
