#pragma once

#include <sys/epoll.h>

#include <list>
#include <string>
#include <vector>

#include "frames.h"
#include "handshake.h"
#include "meter.h"
#include "options.h"
#include "stream.h"

namespace load {

class Connection;

// What all connections of a run share.
struct Context {
  explicit Context(const Options& options)
      : port(options.count("port")),
        tls(options.flag("tls")),
        batched(options.flag("batched")),
        socketIo(options.flag("socketIo")),
        join(options.has("join") ? options.text("join") : ""),
        handshake(options),
        meter(options) {}

  uint16_t port;
  bool tls;
  bool batched;  // otherwise each message costs a system call, as with independent clients
  bool socketIo;
  bool acksOnRead = false;
  std::string join;  // a call that joins a topic, for each connection to begin with
  Handshake handshake;
  Meter meter;
  Descriptor epoll{checked(epoll_create1(0), "epoll_create1")};
  Nanos readAt = 0;                  // when the bytes now being handled were read
  std::vector<Connection*> writers;  // those whose output awaits the next batch
};

// One WebSocket client connection. Anything unexpected throws, and so fails the run.
class Connection {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    virtual void onOpen(Connection& connection) = 0;
    virtual void onChunk(Connection& connection, const Chunk& chunk) = 0;
    // The server has ended the stream. The listener may destroy the connection.
    virtual void onEnd(Connection& connection) = 0;
  };

  Connection(Context& context, Listener& listener, size_t id)
      : context_(context), listener_(listener), id_(id), stream_(context.port, context.tls) {
    watch(EPOLL_CTL_ADD, EPOLLIN);
    stream_.isTls() ? continueTlsHandshake({}) : send(context.handshake.request());
  }

  size_t id() const { return id_; }
  int fd() const { return stream_.fd(); }
  void delayAcks() { stream_.delayAcks(); }
  void resetOnClose() { stream_.resetOnClose(); }

  // Whether the server lets this end's compressed messages refer to earlier ones.
  bool keepsContext() const { return keepsContext_; }

  // Whether a Batcher moves its bytes.
  bool isBatched() const { return open_ && context_.batched; }

  // The bytes must outlive the connection.
  void send(std::string_view bytes) {
    if (stream_.isTls()) return sendCopy(bytes);
    bytes = writeOrWait(bytes);
    if (!bytes.empty()) backlog_.push_back({{}, bytes});
  }

  void sendCopy(std::string_view bytes) {
    bytes = writeOrWait(stream_.isTls() ? stream_.encrypt(bytes) : bytes);
    if (bytes.empty()) return;
    Unsent& unsent = backlog_.emplace_back();
    unsent.bytes = unsent.storage = bytes;
  }

  void handle(uint32_t events) {
    if (events & EPOLLOUT) flush();
    if (events != EPOLLOUT) onInput(stream_.read());
  }

  // No input means the end of the stream, which may destroy the connection.
  void onInput(std::optional<std::string_view> input) {
    if (!input) return listener_.onEnd(*this);
    context_.readAt = now();
    if (context_.acksOnRead) stream_.acknowledge();
    context_.meter.countWireBytes(input->size());
    if (stream_.isTls() && !stream_.isSecured()) return continueTlsHandshake(*input);
    if (stream_.isTls()) input = stream_.decrypt(*input);
    open_ ? readFrames(*input) : readResponse(*input);
  }

  std::string_view nextUnsent() const { return backlog_.front().bytes; }

  void onWritten(size_t size) {
    backlog_.front().bytes.remove_prefix(size);
    if (nextUnsent().empty()) backlog_.pop_front();
    if (!backlog_.empty()) watch(EPOLL_CTL_MOD, EPOLLIN | EPOLLOUT);
  }

 private:
  struct Unsent {
    std::string storage;
    std::string_view bytes;
  };

  void watch(int operation, uint32_t events) {
    epoll_event event{events, {this}};
    checked(epoll_ctl(context_.epoll.get(), operation, stream_.fd(), &event), "epoll_ctl");
  }

  // Returns what has to wait in the backlog.
  std::string_view writeOrWait(std::string_view bytes) {
    if (!backlog_.empty() || bytes.empty()) return bytes;
    if (isBatched()) {
      context_.writers.push_back(this);
      return bytes;
    }
    bytes.remove_prefix(stream_.write(bytes));
    if (!bytes.empty()) watch(EPOLL_CTL_MOD, EPOLLIN | EPOLLOUT);
    return bytes;
  }

  void flush() {
    for (; !backlog_.empty(); backlog_.pop_front()) {
      std::string_view& bytes = backlog_.front().bytes;
      bytes.remove_prefix(stream_.write(bytes));
      if (!bytes.empty()) return;
    }
    watch(EPOLL_CTL_MOD, EPOLLIN);
  }

  void continueTlsHandshake(std::string_view input) {
    stream_.decrypt(input);
    sendCopy(stream_.isSecured() ? context_.handshake.request() : std::string_view());
  }

  void readResponse(std::string_view input) {
    response_ += input;
    const size_t end = response_.find("\r\n\r\n");
    if (end == std::string::npos) return;
    keepsContext_ = context_.handshake.check(response_.substr(0, end));
    open_ = true;
    greetingsLeft_ = context_.socketIo || !context_.join.empty() ? 2 : 0;
    if (!context_.join.empty()) sendCopy(encodeFrame(kText, context_.join));
    if (greetingsLeft_ == 0) listener_.onOpen(*this);
    readFrames(std::string_view(response_).substr(end + 4));
  }

  void readFrames(std::string_view input) {
    reader_.read(input, [this](const Chunk& chunk) {
      if (chunk.opcode == kPing) {
        context_.meter.countPing();
        return sendCopy(encodeFrame(kPong, chunk.data));
      }
      const bool isEngineIoPing =
          context_.socketIo && chunk.offset == 0 && chunk.last && chunk.data == "2";
      if (isEngineIoPing) return sendCopy(encodeFrame(kText, "3"));
      greetingsLeft_ > 0 ? onGreeting(chunk) : listener_.onChunk(*this, chunk);
    });
  }

  // Engine.IO says hello, the client asks for the main namespace, and socket.io admits it.
  // A topic tells the client its position, and then answers the call.
  void onGreeting(const Chunk& chunk) {
    if (!chunk.last) return;
    if (--greetingsLeft_ == 0) return listener_.onOpen(*this);
    if (context_.socketIo) sendCopy(encodeFrame(kText, "40"));
  }

  Context& context_;
  Listener& listener_;
  size_t id_;
  Stream stream_;
  FrameReader reader_;
  std::list<Unsent> backlog_;
  std::string response_;
  bool open_ = false;
  bool keepsContext_ = false;
  int greetingsLeft_ = 0;
};

}  // namespace load
