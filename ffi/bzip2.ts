/** The system's libbz2, bound when a bzip2 stream first needs it. */
import { lazyLibrary } from "./libc.ts";

export const BZIP2_LIBRARY = "libbz2.so.1";

export const BZ_OK = 0;
export const BZ_MEM_ERROR = -3;

export const bzip2 = lazyLibrary([BZIP2_LIBRARY, `${BZIP2_LIBRARY}.0`], {
  BZ2_bzBuffToBuffDecompress: { args: ["i64", "ptr", "i64", "u32", "i32", "i32"], returns: "i32" },
});
