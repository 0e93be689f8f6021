/** Paths as text. `node:path` would do, at a cost in start-up time. */
import { readlink } from "../ffi/files.ts";

const MAX_LINKS = 40;

export function baseName(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function folderOf(path: string): string {
  const slash = path.lastIndexOf("/");
  return slash < 0 ? "." : path.slice(0, slash) || "/";
}

/** The entry that opening `path` would reach or create, also through a link that dangles. */
export function linkTarget(path: string): string {
  let current = path;
  for (let links = 0; links < MAX_LINKS; links++) {
    const target = readlink(current);
    if (typeof target === "number") break;
    current = target.startsWith("/") ? target : `${folderOf(current)}/${target}`;
  }
  return current;
}
