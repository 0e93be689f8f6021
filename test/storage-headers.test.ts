/** ffi/storage.ts, against the C headers of this machine. */
import { test } from "bun:test";
import * as storage from "../ffi/storage.ts";
import { needing } from "./support/needs.ts";
import { must, put } from "./support/shell.ts";

const { LOOP_INFO, BTRFS_FS_INFO, ...numbers } = storage;

const fields = (name, prefix, { bytes, ...offsets }) => [
  [`sizeof(struct ${name})`, bytes],
  ...Object.entries(offsets).map(([field, offset]) => [`offsetof(struct ${name}, ${prefix}${field})`, offset]),
];

needing(["cc", "/usr/include/blkid/blkid.h"], "the C headers for storage", () => {
  test("agree", () => {
    const claims = [
      ...Object.entries(numbers),
      ...fields("loop_info64", "lo_", LOOP_INFO),
      ...fields("btrfs_ioctl_fs_info_args", "", BTRFS_FS_INFO),
    ];
    const lines = [
      ...["stddef", "blkid/blkid", "linux/btrfs", "linux/loop"].map((header) => `#include <${header}.h>`),
      ...claims.map(([name, value]) => `_Static_assert(${name} == ${value}, "${name}");`),
    ];
    put("check.c", lines.join("\n"));
    must("cc -fsyntax-only check.c");
  });
});
