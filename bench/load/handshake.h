#pragma once

#include <openssl/evp.h>
#include <openssl/sha.h>

#include <string>

#include "content.h"
#include "options.h"

namespace load {

// The upgrade request that all connections send, and the check of its answer.
class Handshake {
 public:
  explicit Handshake(const Options& options)
      : compress_(options.flag("compress")), takeover_(options.flag("takeover")) {
    std::mt19937 random(std::random_device{}());
    const std::string key = base64(randomBytes(16, random));
    accept_ = base64(sha1(key + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"));
    const std::string path =
        options.flag("socketIo") ? "/socket.io/?EIO=4&transport=websocket" : "/";
    request_ = "GET " + path + " HTTP/1.1\r\nHost: 127.0.0.1:" + options.text("port") +
               "\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
               "Sec-WebSocket-Key: " +
               key + "\r\n";
    if (options.flag("browser")) request_ += kBrowserHeaders;
    if (takeover_ || options.flag("browser")) {
      request_ += "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n";
    } else if (compress_) {
      request_ +=
          "Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover; "
          "client_no_context_takeover\r\n";
    }
    request_ += "\r\n";
  }

  std::string_view request() const { return request_; }

  // Returns whether the client may compress with context takeover and a full window.
  bool check(const std::string& response) const {
    const auto has = [&](std::string_view text) { return response.find(text) != response.npos; };
    if (!has("HTTP/1.1 101") || !has(accept_) || has("permessage-deflate") != compress_) {
      throw std::runtime_error("unexpected answer to the upgrade:\n" + response);
    }
    const bool narrow = has("client_max_window_bits") && !has("client_max_window_bits=15");
    return takeover_ && !has("client_no_context_takeover") && !narrow;
  }

 private:
  static constexpr const char* kBrowserHeaders =
      "Pragma: no-cache\r\nCache-Control: no-cache\r\n"
      "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
      "Chrome/156.0.0.0 Safari/537.36\r\n"
      "Origin: https://app.example\r\n"
      "Accept-Encoding: gzip, deflate, br, zstd\r\nAccept-Language: en-US,en;q=0.9\r\n"
      "Cookie: theme=dark; consent=analytics%3Dno%26ads%3Dno; visitor=1.2.1734567890.1766300000; "
      "session=5b1f0c7e9a4d4e26b8a3f6d2c1e07a945b1f0c7e9a4d4e26b8a3f6d2c1e07a94\r\n";

  static std::string sha1(const std::string& text) {
    std::string digest(SHA_DIGEST_LENGTH, '\0');
    SHA1(reinterpret_cast<const uint8_t*>(text.data()), text.size(),
         reinterpret_cast<uint8_t*>(digest.data()));
    return digest;
  }

  static std::string base64(const std::string& bytes) {
    std::string text(bytes.size() * 2, '\0');
    text.resize(EVP_EncodeBlock(reinterpret_cast<uint8_t*>(text.data()),
                                reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size()));
    return text;
  }

  bool compress_;
  bool takeover_;
  std::string request_;
  std::string accept_;
};

}  // namespace load
