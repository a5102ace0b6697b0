#include "server/auth/tls.h"

#include <openssl/pem.h>
#include <openssl/x509.h>

#include <fstream>
#include <memory>
#include <sstream>

#include "core/base/error.h"

namespace hcov::server {
namespace {

std::string ReadFile(std::string_view field, const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  Require(text.good(), "{}: '{}'; it must be a readable file that is not empty", field, path);
  return text.str();
}

// Null if `pem` holds no such object.
template <typename T>
auto Parse(const std::string& pem, T* (*read)(BIO*, T**, pem_password_cb*, void*),
           void (*release)(T*)) {
  const std::unique_ptr<BIO, decltype(&BIO_free)> source(
      BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free);
  const auto no_password = [](char*, int, int, void*) { return -1; };
  return std::unique_ptr<T, void (*)(T*)>(read(source.get(), nullptr, no_password, nullptr),
                                          release);
}

}  // namespace

std::optional<TlsFiles> ReadTlsFiles(const ServerOptions& options) {
  if (options.tls_cert.empty() && options.tls_key.empty() && options.tls_client_ca.empty()) {
    return std::nullopt;
  }
  Require(!options.tls_cert.empty() && !options.tls_key.empty(),
          "{}: not given; TLS needs both --tls-cert and --tls-key",
          options.tls_cert.empty() ? "tls-cert" : "tls-key");
  TlsFiles files = {ReadFile("tls-cert", options.tls_cert), ReadFile("tls-key", options.tls_key),
                    ""};
  const auto certificate = Parse(files.certificate, PEM_read_bio_X509, X509_free);
  Require(certificate != nullptr, "tls-cert: '{}'; it must be a PEM certificate", options.tls_cert);
  const auto key = Parse(files.key, PEM_read_bio_PrivateKey, EVP_PKEY_free);
  Require(key != nullptr && X509_check_private_key(certificate.get(), key.get()) == 1,
          "tls-key: '{}'; it must be the certificate's key, in PEM without a password",
          options.tls_key);
  if (!options.tls_client_ca.empty()) {
    files.client_ca = ReadFile("tls-client-ca", options.tls_client_ca);
    Require(Parse(files.client_ca, PEM_read_bio_X509, X509_free) != nullptr,
            "tls-client-ca: '{}'; it must be a PEM certificate", options.tls_client_ca);
  }
  return files;
}

}  // namespace hcov::server
