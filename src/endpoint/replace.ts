/** Files that appear whole or not at all. */
import * as C from "../../ffi/constants.ts";
import { lstat, rename, renameNoReplace, unlink } from "../../ffi/files.ts";
import { close } from "../../ffi/io.ts";
import { addressOf } from "../../ffi/memory.ts";
import { callFailure, refusal } from "../failure.ts";
import { folderOf } from "../paths.ts";
import { closePort, syncFolderOf, syncOutput } from "./finish.ts";
import { mustOpen } from "./open.ts";
import type { Patience, Port } from "./port.ts";
import { PLAIN_SINK, Sink } from "./sink.ts";

/** A name beside `path`, on the same file system, for use until the file is whole. A process id is not unique. */
export function temporaryFor(path: string, purpose: string): string {
  return `${folderOf(path)}/.dj-${Math.random().toString(36).slice(2)}-${purpose}.partial`;
}

/** O_EXCL follows no link, so nothing can be planted under the name. Only a failed try of this run can be there. */
export function createTemporary(temporary: string, name: string, mode: number, watch: Patience): Port {
  unlink(temporary);
  return mustOpen({ path: temporary, name, flags: [] }, C.O_WRONLY | C.O_CREAT | C.O_EXCL, watch, mode);
}

/** Writes, syncs and closes a small file. */
export function fill(port: Port, pieces: Iterable<Uint8Array>, watch: Patience): void {
  try {
    const sink = new Sink(port, PLAIN_SINK, watch);
    for (const piece of pieces) if (piece.length > 0) sink.write(addressOf(piece), piece.length);
    syncOutput(port, "fsync", watch);
  } catch (thrown) {
    close(port.fd);
    throw thrown;
  }
  closePort(port, "closeOutput");
}

export function alreadyExists(path: string): Error {
  return refusal(path, "already exists");
}

/** Gives a synced file its name, durably. */
export function putInPlace(temporary: string, path: string, mayReplace: boolean, watch: Patience): void {
  let result = mayReplace ? rename(temporary, path) : renameNoReplace(temporary, path);
  // Some file systems cannot rename conditionally; looking first is then the best there is.
  if (!mayReplace && (result === -C.EINVAL || result === -C.ENOSYS)) {
    result = typeof lstat(path) === "number" ? rename(temporary, path) : -C.EEXIST;
  }
  if (result === -C.EEXIST) throw alreadyExists(path);
  if (result < 0) throw callFailure("write", path, result);
  syncFolderOf(path, watch);
}
