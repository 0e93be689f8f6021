/** The system's liblz4, bound when an lz4 stream first needs it. */
import { lazyLibrary } from "./libc.ts";

export const LZ4_LIBRARY = "liblz4.so.1";

export const LZ4F_VERSION = 100;

export const lz4 = lazyLibrary([LZ4_LIBRARY], {
  LZ4F_createDecompressionContext: { args: ["ptr", "u32"], returns: "u64" },
  LZ4F_decompress: { args: ["u64", "i64", "ptr", "i64", "ptr", "ptr"], returns: "u64" },
  LZ4F_getErrorName: { args: ["u64"], returns: "cstring" },
  LZ4F_isError: { args: ["u64"], returns: "u32" },
});
