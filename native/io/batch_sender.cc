#include "io/batch_sender.h"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

namespace fleetws {
namespace {

// The size of the list that starts at `first`, or 0 if it is malformed. A list that repeats a
// shared frame can exceed all that is staged: it is cut before that, as if the kernel had taken no
// more.
size_t Measure(const Staging& staging, uint32_t first) {
  const ConstBytes staged{staging.bytes, sizeof staging.bytes};
  size_t total = 0;
  for (uint32_t at = first; at < Staging::kMaxRuns; at = staging.runs[at].next) {
    const Run& run = staging.runs[at];
    if (!staged.Holds(run.start, run.stop)) break;
    if (run.stop - run.start > staged.size - total) return total;
    total += run.stop - run.start;
    if (run.next == 0) return total;
    if (run.next <= at) break;
  }
  return 0;
}

// About what a socket's buffer holds. A peer that reads as fast must not keep the others waiting.
constexpr int64_t kMaxEncryptedAtOnce = 4 * 1024 * 1024;

// As much of the front of `vectors` as TLS takes at once. It is joined in `space` if need be.
ConstBytes Front(Span<const iovec> vectors, Bytes space) {
  size_t size = 0;
  for (const iovec& vector : vectors) {
    const auto* bytes = static_cast<const uint8_t*>(vector.iov_base);
    const size_t part = std::min(vector.iov_len, TlsSession::kMaxUnsent - size);
    if (part == TlsSession::kMaxUnsent) return {bytes, part};
    std::memcpy(space.data + size, bytes, part);
    size += part;
    if (size == TlsSession::kMaxUnsent) break;
  }
  return {space.data, size};
}

Span<iovec> Without(Span<iovec> vectors, size_t size) {
  for (; vectors.size > 0 && vectors[0].iov_len <= size;
       vectors = {vectors.data + 1, vectors.size - 1}) {
    size -= vectors[0].iov_len;
  }
  if (vectors.size > 0)
    vectors[0] = {static_cast<uint8_t*>(vectors[0].iov_base) + size, vectors[0].iov_len - size};
  return vectors;
}

}  // namespace

void BatchSender::SendAll(Staging& staging, Span<Job> jobs, uint64_t horizon) {
  for (Job& job : jobs) {
    const size_t size = Measure(staging, job.first_run);
    // Twice the plaintext is more than the smallest records take.
    const bool has_room = queued_.size() < Ring::kCapacity && joined_.Rest().size >= size &&
                          ciphertext_.Rest().size >= 2 * TlsSession::kMaxUnsent;
    Channel& channel = channels_.At(job.channel);
    if (!has_room || !channel.lock.try_lock()) {
      Dispatch();
      channel.lock.lock();
    }
    if (job.result == Job::kPending) {
      if (size == 0) {
        job.result = -EINVAL;
      } else if (!channel.IsWithin(horizon) || (channel.tls && channel.tls->has_unsent())) {
        job.result = -EAGAIN;
      } else {
        Queue(staging, job, size, channel);
        continue;
      }
    }
    channel.lock.unlock();
  }
  Dispatch();
}

void BatchSender::Queue(Staging& staging, Job& job, size_t size, Channel& channel) {
  TlsSession* tls = channel.tls.get();
  const Run* run = &staging.runs[job.first_run];
  Bytes bytes{staging.bytes + run->start, size};
  if (run->next != 0) {
    bytes.data = joined_.Rest().data;
    for (uint8_t* to = bytes.data; to < bytes.end(); run = &staging.runs[run->next]) {
      to = std::copy(staging.bytes + run->start, staging.bytes + run->stop, to);
    }
    if (!tls) joined_.Use(size);
  }
  if (tls) {
    bytes = tls->Encrypt(bytes, ciphertext_.Rest());
    ciphertext_.Use(bytes.size);
  }
  queued_.push_back({channel.socket.get(), bytes, &job.result, job.is_last && !tls});
  held_.push_back(&channel);
}

void BatchSender::Dispatch() {
  ring_.Run(Direction::kSend, {queued_.data(), queued_.size()});
  for (size_t i = 0; i < queued_.size(); i++) {
    const Transfer& transfer = queued_[i];
    int32_t& result = *transfer.result;
    if (TlsSession* tls = held_[i]->tls.get()) result = tls->Settle(transfer.bytes, result);
    const bool is_complete = result == static_cast<int32_t>(transfer.bytes.size);
    if (transfer.more && is_complete) shutdown(transfer.socket, SHUT_WR);
    held_[i]->lock.unlock();
  }
  queued_.clear();
  held_.clear();
  joined_.Clear();
  ciphertext_.Clear();
}

int64_t BatchSender::SendVectors(Channel& channel, Span<iovec> vectors) {
  if (channel.tls) return SendEncrypted(*channel.tls, channel.socket.get(), vectors);
  msghdr message{};
  message.msg_iov = vectors.data;
  message.msg_iovlen = vectors.size;
  const ssize_t sent = sendmsg(channel.socket.get(), &message, MSG_DONTWAIT | MSG_NOSIGNAL);
  return sent < 0 ? FailureOf(errno) : sent;
}

// Goes on until all is sent or the kernel is full.
int64_t BatchSender::SendEncrypted(TlsSession& tls, int socket, Span<iovec> vectors) {
  int64_t total = 0;
  while (vectors.size > 0 && total < kMaxEncryptedAtOnce) {
    int32_t taken;
    if (tls.has_unsent()) {
      taken = tls.SendUnsent(socket);
    } else {
      const Bytes ciphertext = tls.Encrypt(Front(vectors, joined_.Rest()), ciphertext_.Rest());
      taken = tls.Settle(ciphertext, TransferNow(Direction::kSend, socket, ciphertext));
    }
    if (taken < 0) return total > 0 && taken == -EAGAIN ? total : taken;
    total += taken;
    vectors = Without(vectors, static_cast<size_t>(taken));
  }
  return total;
}

}  // namespace fleetws
