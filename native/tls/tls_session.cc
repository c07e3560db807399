#include "tls/tls_session.h"

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstring>
#include <utility>

#include "io/ring.h"

namespace fleetws {
namespace {

constexpr uint8_t kApplicationData = 23;
constexpr uint8_t kHeaderSize = 5;
// A peer can send any number of tickets. Those beyond this many in one read are dropped.
constexpr size_t kMaxTickets = 8;

bool IsNodeBuffer(const Bio* bio) {
  return bio && std::strcmp(OpenSsl::Get()->BIO_method_name(bio), "node.js SSL buffer") == 0;
}

}  // namespace

// Spans calls into OpenSSL. Node's callbacks would run JavaScript in the middle of them, so they
// are taken off the context meanwhile. That is only ever done on the context's own thread: a
// session that allows others has no use for either callback.
class TlsSession::Call {
 public:
  explicit Call(const TlsSession& session)
      : openssl_(session.openssl_),
        context_(openssl_.SSL_get_SSL_CTX(session.ssl_)),
        on_ticket_(session.is_server_ ? nullptr : openssl_.SSL_CTX_sess_get_new_cb(context_)),
        on_key_(openssl_.SSL_CTX_get_keylog_callback(context_)) {
    if (on_ticket_) openssl_.SSL_CTX_sess_set_new_cb(context_, OnTicket);
    if (on_key_) openssl_.SSL_CTX_set_keylog_callback(context_, nullptr);
    // SSL_get_error would take another's error for ours.
    if (openssl_.ERR_peek_error() != 0) openssl_.ERR_clear_error();
  }
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  ~Call() {
    if (on_ticket_) openssl_.SSL_CTX_sess_set_new_cb(context_, on_ticket_);
    if (on_key_) openssl_.SSL_CTX_set_keylog_callback(context_, on_key_);
  }

 private:
  const OpenSsl& openssl_;
  SslContext* const context_;
  const NewSessionCallback on_ticket_;
  const KeylogCallback on_key_;
};

bool TlsSession::IsNodes(const Ssl* ssl) {
  const OpenSsl& openssl = *OpenSsl::Get();
  const Bio* input = openssl.SSL_get_rbio(ssl);
  const Bio* output = openssl.SSL_get_wbio(ssl);
  return IsNodeBuffer(input) && IsNodeBuffer(output) && input != output;
}

std::unique_ptr<TlsSession> TlsSession::Borrow(Ssl* ssl) {
  const OpenSsl& openssl = *OpenSsl::Get();
  const bool open = openssl.SSL_is_init_finished(ssl) && !openssl.SSL_renegotiate_pending(ssl) &&
                    openssl.SSL_get_shutdown(ssl) == 0;
  // "RH" is the state of waiting for a header.
  const bool idle = !openssl.SSL_has_pending(ssl) &&
                    std::strcmp(openssl.SSL_rstate_string(ssl), "RH") == 0 &&
                    openssl.BIO_ctrl_pending(openssl.SSL_get_rbio(ssl)) == 0 &&
                    openssl.BIO_ctrl_pending(openssl.SSL_get_wbio(ssl)) == 0;
  Bio* own = open && idle && Method() ? openssl.BIO_new(Method()) : nullptr;
  return std::unique_ptr<TlsSession>(own ? new TlsSession(ssl, own) : nullptr);
}

TlsSession::TlsSession(Ssl* ssl, Bio* own)
    : ssl_(ssl),
      node_input_(openssl_.SSL_get_rbio(ssl)),
      node_output_(openssl_.SSL_get_wbio(ssl)),
      node_info_callback_(openssl_.SSL_get_info_callback(ssl)) {
  if (is_server_ && openssl_.SSL_CTX_get_keylog_callback(openssl_.SSL_get_SSL_CTX(ssl))) {
    KeepOnLoop();
  }
  openssl_.SSL_up_ref(ssl_);
  // Node goes on using its buffers, by pointers that it does not count.
  openssl_.BIO_up_ref(node_input_);
  openssl_.BIO_up_ref(node_output_);
  openssl_.BIO_set_data(own, this);
  openssl_.BIO_set_init(own, 1);
  openssl_.SSL_set_bio(ssl_, own, own);
  // It only reports handshakes, and those go back to Node before OpenSSL sees them.
  openssl_.SSL_set_info_callback(ssl_, nullptr);
}

TlsSession::~TlsSession() {
  for (SslSession* ticket : tickets_) openssl_.SSL_SESSION_free(ticket);
  if (has_unsent())
    openssl_.BIO_write(node_output_, unsent_.data(), static_cast<int>(unsent_.size()));
  openssl_.SSL_set_info_callback(ssl_, node_info_callback_);
  // This frees our BIO, and takes over our references to Node's.
  openssl_.SSL_set_bio(ssl_, node_input_, node_output_);
  openssl_.SSL_free(ssl_);
}

void TlsSession::FreeNodeInput() {
  // A duplicate is of the same kind, and has allocated nothing yet. The two swap their contents.
  Bio* spare = openssl_.BIO_dup_chain(node_input_);
  if (!spare) return openssl_.ERR_clear_error();
  void* const fresh = openssl_.BIO_get_data(spare);
  openssl_.BIO_set_data(spare, openssl_.BIO_get_data(node_input_));
  openssl_.BIO_set_data(node_input_, fresh);
  openssl_.BIO_free(spare);
}

const BioMethod* TlsSession::Method() {
  static const BioMethod* const method = [] {
    const OpenSsl& openssl = *OpenSsl::Get();
    BioMethod* made =
        openssl.BIO_meth_new(openssl.BIO_get_new_index() | OpenSsl::kBioSourceSink, "fleetws");
    if (!made) return made;
    openssl.BIO_meth_set_read(made, OnRead);
    openssl.BIO_meth_set_write(made, OnWrite);
    openssl.BIO_meth_set_ctrl(made, [](Bio*, int command, long, void*) -> long {
      return command == OpenSsl::kBioCtrlFlush;
    });
    return made;
  }();
  return method;
}

int TlsSession::OnRead(Bio* bio, char* data, int size) {
  const OpenSsl& openssl = *OpenSsl::Get();
  ConstBytes& input = static_cast<TlsSession*>(openssl.BIO_get_data(bio))->input_;
  if (input.size == 0) {
    openssl.BIO_set_flags(bio, OpenSsl::kBioRetryRead);
    return -1;
  }
  openssl.BIO_clear_flags(bio, OpenSsl::kBioRetryRead);
  const size_t taken = std::min(input.size, static_cast<size_t>(size));
  std::memcpy(data, input.data, taken);
  input = {input.data + taken, input.size - taken};
  return static_cast<int>(taken);
}

int TlsSession::OnWrite(Bio* bio, const char* data, int size) {
  TlsSession& self = *static_cast<TlsSession*>(OpenSsl::Get()->BIO_get_data(bio));
  Bytes& space = self.space_;
  if (self.has_unsent() || space.size < static_cast<size_t>(size)) {
    self.unsent_.insert(self.unsent_.end(), data, data + size);
  } else {
    space = {std::copy_n(data, size, space.data), space.size - size};
  }
  return size;
}

int TlsSession::OnTicket(Ssl* ssl, SslSession* ticket) {
  const OpenSsl& openssl = *OpenSsl::Get();
  auto& tickets =
      static_cast<TlsSession*>(openssl.BIO_get_data(openssl.SSL_get_rbio(ssl)))->tickets_;
  if (tickets.size() == kMaxTickets) return 0;
  tickets.push_back(ticket);
  return 1;  // which keeps the reference
}

void TlsSession::ReplayTicket() {
  const OpenSsl& openssl = openssl_;
  SslSession* ticket = tickets_.front();
  tickets_.erase(tickets_.begin());
  const NewSessionCallback callback =
      openssl.SSL_CTX_sess_get_new_cb(openssl.SSL_get_SSL_CTX(ssl_));
  if (!callback || callback(ssl_, ticket) == 0) openssl.SSL_SESSION_free(ticket);
}

const char* TlsSession::failure() const {
  return error_ != 0 ? openssl_.ERR_reason_error_string(error_) : nullptr;
}

void TlsSession::Fail() {
  state_ = State::kFailed;
  error_ = openssl_.ERR_peek_error();
  openssl_.ERR_clear_error();
}

// A ticket can span records. OpenSSL encrypts nothing until it has them all.
bool TlsSession::AwaitsHandshakeRecord() const { return !openssl_.SSL_is_init_finished(ssl_); }

// Follows the records' headers, and returns how much comes before one that is not application data.
size_t TlsSession::ScanRecords(ConstBytes ciphertext) {
  size_t at = 0;
  while (at < ciphertext.size) {
    if (body_left_ > 0) {
      const size_t skipped = std::min<size_t>(body_left_, ciphertext.size - at);
      body_left_ -= static_cast<uint16_t>(skipped);
      at += skipped;
      continue;
    }
    if (header_size_ == 0 && ciphertext[at] != kApplicationData) break;
    // A header ends with the length of the body.
    length_ = static_cast<uint16_t>(length_ << 8 | ciphertext[at++]);
    if (++header_size_ < kHeaderSize) continue;
    header_size_ = 0;
    body_left_ = length_;
  }
  return at;
}

size_t TlsSession::Decrypt(ConstBytes ciphertext, Bytes plaintext) {
  if (state_ != State::kOpen) return 0;
  const Call call(*this);
  const size_t ours = ScanRecords(ciphertext);
  input_ = {ciphertext.data, ours};
  size_t size = 0;
  // Part of a record stays with OpenSSL. It holds nothing more, since it does not read ahead.
  while (state_ == State::kOpen && input_.size > 0) {
    const int room = static_cast<int>(std::min<size_t>(plaintext.size - size, INT_MAX));
    const int result = room > 0 ? openssl_.SSL_read(ssl_, plaintext.data + size, room) : 0;
    if (result > 0) {
      size += static_cast<size_t>(result);
      continue;
    }
    const int error = room > 0 ? openssl_.SSL_get_error(ssl_, result) : 0;
    if (error == OpenSsl::kErrorZeroReturn) {
      state_ = State::kClosedByPeer;
    } else if (error != OpenSsl::kErrorWantRead) {
      Fail();
    }
  }
  input_ = {};
  if (state_ == State::kOpen && (ours < ciphertext.size || AwaitsHandshakeRecord())) {
    state_ = State::kNeedsNode;
    unread_.assign(ciphertext.begin() + ours, ciphertext.end());
  }
  return size;
}

Bytes TlsSession::Encrypt(ConstBytes plaintext, Bytes space) {
  if (state_ == State::kNeedsNode && AwaitsHandshakeRecord()) return {space.data, 0};
  const Call call(*this);
  space_ = space;
  const int size = static_cast<int>(std::min(plaintext.size, kMaxUnsent));
  const int result = state_ == State::kFailed ? 0 : openssl_.SSL_write(ssl_, plaintext.data, size);
  encrypted_ahead_ = static_cast<uint32_t>(std::max(result, 0));
  if (result <= 0 && state_ != State::kFailed) Fail();
  return {space.data, space.size - std::exchange(space_, {}).size};
}

int32_t TlsSession::Settle(ConstBytes ciphertext, int32_t result) {
  if (state_ == State::kFailed) return -EPROTO;
  if (result < 0 && result != -EAGAIN) return result;
  unsent_.insert(unsent_.begin(), ciphertext.begin() + std::max(result, 0), ciphertext.end());
  if (has_unsent() || encrypted_ahead_ == 0) return -EAGAIN;
  return static_cast<int32_t>(std::exchange(encrypted_ahead_, 0));
}

int32_t TlsSession::SendUnsent(int socket) {
  std::vector<uint8_t> bytes = std::exchange(unsent_, {});
  const Bytes ciphertext{bytes.data(), bytes.size()};
  return Settle(ciphertext, TransferNow(Direction::kSend, socket, ciphertext));
}

}  // namespace fleetws
