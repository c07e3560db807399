#pragma once

// The OpenSSL that Node itself runs on. Its functions are looked up at run time, so that a runtime
// without them loses only native TLS. These declarations are those of OpenSSL 3's stable ABI.

#include <cstddef>
#include <string>

namespace fleetws {

struct Ssl;
struct SslContext;
struct SslSession;
struct Bio;
struct BioMethod;
struct ExData;

using NewSessionCallback = int (*)(Ssl*, SslSession*);
using KeylogCallback = void (*)(const Ssl*, const char*);
using InfoCallback = void (*)(const Ssl*, int, int);
using ExDataCallback = void (*)(void* parent, void* value, ExData*, int index, long, void*);
using ExDataCopier = int (*)(ExData* to, const ExData* from, void** value, int index, long, void*);

// clang-format off
#define FLEETWS_OPENSSL_FUNCTIONS(X)                                                          \
  X(OpenSSL_version_num, unsigned long())                                                     \
  X(CRYPTO_get_ex_new_index, int(int, long, void*, ExDataCallback, ExDataCopier, ExDataCallback)) \
  X(CRYPTO_set_ex_data, int(ExData*, int, void*))                                             \
  X(ERR_peek_error, unsigned long())                                                          \
  X(ERR_clear_error, void())                                                                  \
  X(ERR_reason_error_string, const char*(unsigned long))                                      \
  X(BIO_get_new_index, int())                                                                 \
  X(BIO_meth_new, BioMethod*(int, const char*))                                               \
  X(BIO_meth_set_read, int(BioMethod*, int (*)(Bio*, char*, int)))                            \
  X(BIO_meth_set_write, int(BioMethod*, int (*)(Bio*, const char*, int)))                     \
  X(BIO_meth_set_ctrl, int(BioMethod*, long (*)(Bio*, int, long, void*)))                     \
  X(BIO_new, Bio*(const BioMethod*))                                                          \
  X(BIO_dup_chain, Bio*(Bio*))                                                                \
  X(BIO_free, int(Bio*))                                                                      \
  X(BIO_up_ref, int(Bio*))                                                                    \
  X(BIO_method_name, const char*(const Bio*))                                                 \
  X(BIO_set_data, void(Bio*, void*))                                                          \
  X(BIO_get_data, void*(Bio*))                                                                \
  X(BIO_set_init, void(Bio*, int))                                                            \
  X(BIO_set_flags, void(Bio*, int))                                                           \
  X(BIO_clear_flags, void(Bio*, int))                                                         \
  X(BIO_ctrl_pending, size_t(Bio*))                                                           \
  X(BIO_write, int(Bio*, const void*, int))                                                   \
  X(SSL_up_ref, int(Ssl*))                                                                    \
  X(SSL_free, void(Ssl*))                                                                     \
  X(SSL_get_ex_data, void*(const Ssl*, int))                                                  \
  X(SSL_get_finished, size_t(const Ssl*, void*, size_t))                                      \
  X(SSL_get_peer_finished, size_t(const Ssl*, void*, size_t))                                 \
  X(SSL_get_rbio, Bio*(const Ssl*))                                                           \
  X(SSL_get_wbio, Bio*(const Ssl*))                                                           \
  X(SSL_set_bio, void(Ssl*, Bio*, Bio*))                                                      \
  X(SSL_is_server, int(const Ssl*))                                                           \
  X(SSL_is_init_finished, int(const Ssl*))                                                    \
  X(SSL_renegotiate_pending, int(const Ssl*))                                                 \
  X(SSL_get_shutdown, int(const Ssl*))                                                        \
  X(SSL_has_pending, int(const Ssl*))                                                         \
  X(SSL_rstate_string, const char*(const Ssl*))                                               \
  X(SSL_read, int(Ssl*, void*, int))                                                          \
  X(SSL_write, int(Ssl*, const void*, int))                                                   \
  X(SSL_get_error, int(const Ssl*, int))                                                      \
  X(SSL_get_info_callback, InfoCallback(const Ssl*))                                          \
  X(SSL_set_info_callback, void(Ssl*, InfoCallback))                                          \
  X(SSL_get_SSL_CTX, SslContext*(const Ssl*))                                                 \
  X(SSL_CTX_sess_get_new_cb, NewSessionCallback(SslContext*))                                 \
  X(SSL_CTX_sess_set_new_cb, void(SslContext*, NewSessionCallback))                           \
  X(SSL_CTX_get_keylog_callback, KeylogCallback(const SslContext*))                           \
  X(SSL_CTX_set_keylog_callback, void(SslContext*, KeylogCallback))                           \
  X(SSL_SESSION_free, void(SslSession*))
// clang-format on

struct OpenSsl {
  static constexpr int kExIndexSsl = 0;
  static constexpr int kErrorWantRead = 2;
  static constexpr int kErrorZeroReturn = 6;
  static constexpr int kBioSourceSink = 0x0400;
  static constexpr int kBioRetryRead = 0x01 | 0x08;
  static constexpr int kBioCtrlFlush = 11;

  // Null if the process has none that will do.
  static const OpenSsl* Get();
  // Why that is so.
  static const std::string& Failure();

  template <typename Function>
  using Pointer = Function*;

#define FLEETWS_DECLARE(name, ...) Pointer<__VA_ARGS__> name;
  FLEETWS_OPENSSL_FUNCTIONS(FLEETWS_DECLARE)
#undef FLEETWS_DECLARE
};

}  // namespace fleetws
