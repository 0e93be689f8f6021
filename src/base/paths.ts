/** Paths as text. `node:path` would do, at a cost in start-up time. */
import { bytesOf, textOf } from "../../ffi/bytes.ts";
import { EINVAL, ELOOP, ENOENT } from "../../ffi/constants.ts";
import { readlink } from "../../ffi/files.ts";
import { callFailure } from "../failure.ts";

const MAX_LINKS = 40;

export function baseName(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function folderOf(path: string): string {
  const slash = path.lastIndexOf("/");
  return slash < 0 ? "." : path.slice(0, slash) || "/";
}

/**
 * Where the links at `path` point, even if the last dangles. The kernel may refuse to follow them, and they may change
 * at any time, so nothing is made, replaced or removed by this name alone: `entryOf` checks it first.
 */
export function linkTarget(path: string): string {
  let current = path;
  for (let links = 0; links <= MAX_LINKS; links++) {
    const target = readlink(current);
    if (target === -EINVAL || target === -ENOENT) return current;
    if (typeof target === "number") throw callFailure("open", path, target);
    current = target.startsWith("/") ? target : `${folderOf(current)}/${target}`;
  }
  throw callFailure("open", path, -ELOOP);
}

/** What a folder holds. `node:fs` is loaded only now, so that a plain copy does not pay for it. */
export function namesIn(folder: string): string[] {
  const { readdirSync }: typeof import("node:fs") = require("node:fs");
  try {
    return readdirSync(bytesOf(folder), "buffer").map(textOf);
  } catch (thrown) {
    const { errno } = thrown as NodeJS.ErrnoException;
    throw errno ? callFailure("open", folder, errno) : thrown;
  }
}
