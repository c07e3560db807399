{
  "variables": {
    # `npm run compile:native` sets these from CI=true and FLEETWS_SANITIZE.
    "werror%": 0,
    "sanitize%": "none"
  },
  "targets": [
    {
      "target_name": "fleetws",
      "sources": [
        "native/bindings/addon.cc",
        "native/bindings/codec.cc",
        "native/bindings/system.cc",
        "native/codec/block_writer.cc",
        "native/codec/compression.cc",
        "native/codec/frame_parser.cc",
        "native/codec/indexed_matcher.cc",
        "native/codec/kernels.cc",
        "native/codec/kernels_avx2.cc",
        "native/codec/kernels_avx512.cc",
        "native/codec/kernels_neon.cc",
        "native/codec/small_deflater.cc",
        "native/codec/small_inflater.cc",
        "native/codec/utf8_validator.cc"
      ],
      "include_dirs": ["native", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": [
        "NAPI_VERSION=8",
        "NAPI_DISABLE_CPP_EXCEPTIONS",
        "NODE_ADDON_API_DISABLE_DEPRECATED",
        "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"
      ],
      "cflags": ["-Wall", "-Wextra", "-fvisibility=hidden"],
      "xcode_settings": {
        "CLANG_CXX_LANGUAGE_STANDARD": "c++17",
        "GCC_SYMBOLS_PRIVATE_EXTERN": "YES",
        "MACOSX_DEPLOYMENT_TARGET": "10.15",
        "OTHER_LDFLAGS": ["-Wl,-bind_at_load"]
      },
      "conditions": [
        ["OS=='linux'", {
          "defines": ["FLEETWS_SOCKET_IO"],
          "sources": [
            "native/bindings/io.cc",
            "native/bindings/loop_poller.cc",
            "native/bindings/loop_threads.cc",
            "native/bindings/loop_watcher.cc",
            "native/bindings/poller.cc",
            "native/bindings/threads.cc",
            "native/bindings/tls.cc",
            "native/codec/upgrade_parser.cc",
            "native/io/batch_reader.cc",
            "native/io/batch_sender.cc",
            "native/io/io_threads.cc",
            "native/io/listening.cc",
            "native/io/poller.cc",
            "native/io/ring.cc",
            "native/tls/openssl.cc",
            "native/tls/session_registry.cc",
            "native/tls/tls_session.cc"
          ],
          # A missing symbol then fails the load, where the fallback can take over. OpenSSL
          # keeps callbacks into the addon, which must therefore never be unloaded.
          "ldflags": ["-Wl,-z,now", "-Wl,-z,nodelete"]
        }],
        # Offsets have 64 bits here anyway, and the macro would make fcntl need glibc 2.28.
        ["OS=='linux' and target_arch in ('x64', 'arm64')", {
          "defines!": ["_FILE_OFFSET_BITS=64"]
        }],
        ["werror==1", {"cflags": ["-Werror"]}],
        ["sanitize=='address'", {
          "cflags": ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g", "-O1"],
          "ldflags": ["-fsanitize=address,undefined"]
        }],
        ["sanitize=='thread'", {
          "cflags": ["-fsanitize=thread", "-g", "-O1"],
          "ldflags": ["-fsanitize=thread"]
        }]
      ]
    }
  ]
}
