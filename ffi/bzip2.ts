/** The system's libbz2, bound when a bzip2 stream first needs it. */
import { lazyLibrary } from "./libc.ts";

export const BZIP2_LIBRARY = "libbz2.so.1";

export const BZ_OK = 0;
export const BZ_STREAM_END = 4;
export const BZ_MEM_ERROR = -3;

/** Offsets in `bz_stream`. */
export const BZ_STREAM = { bytes: 80, nextIn: 0, availIn: 8, nextOut: 24, availOut: 32 } as const;

export const bzip2 = lazyLibrary([BZIP2_LIBRARY, `${BZIP2_LIBRARY}.0`], {
  BZ2_bzDecompress: { args: ["ptr"], returns: "i32" },
  BZ2_bzDecompressEnd: { args: ["ptr"], returns: "i32" },
  BZ2_bzDecompressInit: { args: ["ptr", "i32", "i32"], returns: "i32" },
});
