#pragma once

#include <atomic>
#include <memory>
#include <utility>
#include <vector>

#include "codec/bytes.h"
#include "tls/openssl.h"

namespace fleetws {

// What a session leaves for Node to finish.
struct TlsRemainder {
  size_t encrypted_ahead;       // so many of the next bytes of output are encrypted already
  std::vector<uint8_t> unread;  // in the state kNeedsNode, the ciphertext that Node must be given
};

// An open TLS session, borrowed from Node. While this object exists, OpenSSL reads and writes
// through it instead of through Node's buffers. Only ReplayTicket runs JavaScript.
class TlsSession {
 public:
  // What one record can hold. A record that is under way may yield this much more than was read.
  static constexpr size_t kMaxPlaintext = 16 * 1024;
  // The most to encrypt before the kernel has taken it, which bounds what a stalled peer holds
  // here.
  static constexpr size_t kMaxUnsent = 64 * 1024;

  enum class State : uint8_t {
    kOpen,
    kClosedByPeer,
    kFailed,
    // A record has come that is not application data: an alert or a renegotiation, before TLS 1.3.
    // Or only part of a TLS 1.3 handshake message has.
    kNeedsNode,
  };

  // Whether OpenSSL has the buffers of Node that this class expects.
  static bool IsNodes(const Ssl* ssl);
  // Null unless the session is open and between records, and Node holds none of its bytes.
  static std::unique_ptr<TlsSession> Borrow(Ssl* ssl);

  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;
  // Gives the session back, with any unsent ciphertext in Node's buffer.
  ~TlsSession();

  // Comes last.
  TlsRemainder TakeRemainder() { return {encrypted_ahead_, std::move(unread_)}; }

  // Frees the 64 KiB into which Node reads. It makes them anew if it gets the session back. Node
  // must not hold a pointer to them, or to the object that owns them.
  void FreeNodeInput();

  // Whether I/O threads may use it. Node's callbacks must not run there: not that for a client's
  // tickets, and not that for keys, which a peer can cause with a key update.
  bool allows_threads() const { return is_server_ && !stays_on_loop_; }
  // For all sessions, for good. It must come before Node sets a callback for keys, while no I/O
  // thread of that event loop is at work.
  static void KeepOnLoop() { stays_on_loop_ = true; }
  static bool stays_on_loop() { return stays_on_loop_; }

  State state() const { return state_; }
  // OpenSSL's words for why the state is kFailed, or null.
  const char* failure() const;

  // Returns the size written to `plaintext`, which must have room for all that can come out.
  size_t Decrypt(ConstBytes ciphertext, Bytes plaintext);
  bool mid_record() const { return header_size_ > 0 || body_left_ > 0; }

  // Session tickets wait here, because Node's callback for them runs JavaScript.
  bool has_tickets() const { return !tickets_.empty(); }
  // Calls that for the oldest. JavaScript may destroy this object meanwhile. Only clients get any.
  void ReplayTicket();

  // Plaintext counts as taken only when all of its ciphertext is with the kernel. Until then, the
  // caller offers it again.
  bool has_unsent() const { return !unsent_.empty(); }
  // Only without anything unsent. Returns the part of `space` that holds the ciphertext: send it,
  // and call Settle.
  Bytes Encrypt(ConstBytes plaintext, Bytes space);
  // `result` is that of the send. Returns the plaintext taken, or a negated errno.
  int32_t Settle(ConstBytes ciphertext, int32_t result);
  // Sends what is unsent, and returns the same.
  int32_t SendUnsent(int socket);

 private:
  class Call;

  TlsSession(Ssl* ssl, Bio* own);

  static const BioMethod* Method();
  static int OnRead(Bio* bio, char* data, int size);
  static int OnWrite(Bio* bio, const char* data, int size);
  static int OnTicket(Ssl* ssl, SslSession* ticket);

  bool AwaitsHandshakeRecord() const;
  size_t ScanRecords(ConstBytes ciphertext);
  void Fail();

  inline static std::atomic<bool> stays_on_loop_{false};

  const OpenSsl& openssl_ = *OpenSsl::Get();
  Ssl* const ssl_;
  Bio* const node_input_;
  Bio* const node_output_;
  const InfoCallback node_info_callback_;
  // What OpenSSL may read, and where it may write, during a call. Other output goes to unsent_.
  ConstBytes input_;
  Bytes space_;
  std::vector<uint8_t> unsent_;
  std::vector<uint8_t> unread_;
  std::vector<SslSession*> tickets_;
  unsigned long error_ = 0;
  uint32_t encrypted_ahead_ = 0;
  // Where the input stands in its record.
  uint16_t body_left_ = 0;
  uint16_t length_ = 0;
  uint8_t header_size_ = 0;
  State state_ = State::kOpen;
  const bool is_server_ = openssl_.SSL_is_server(ssl_) != 0;
};

}  // namespace fleetws
