/** The last steps on an end. Each can fail, and each failure counts. */

import * as C from "../../ffi/constants.ts";
import { open, openAt } from "../../ffi/files.ts";
import { close, fdatasync, fsync, ftruncate } from "../../ffi/io.ts";
import { rereadPartitions } from "../../ffi/ioctl.ts";
import { callFailure } from "../failure.ts";
import { folderOf, linkTarget } from "../paths.ts";
import type { Writing } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { isStorage, type Patience, type Port, uninterrupted } from "./port.ts";

export function syncOutput(port: Port, how: Writing["sync"], watch: Patience): void {
  if (how === "none") return;
  watch.mayBlock();
  if (how === "fdatasync") {
    const result = uninterrupted(watch, (): number => fdatasync(port.fd));
    if (result >= 0) return;
    if (result !== -C.EINVAL && result !== -C.ENOSYS) throw callFailure("fdatasync", port.name, result);
  }
  const result = uninterrupted(watch, (): number => fsync(port.fd));
  const noMedium = how === "durable" && result === -C.EINVAL && !isStorage(port.kind);
  if (result < 0 && !noMedium) throw callFailure("fsync", port.name, result);
  if (how === "durable" && port.created && port.path !== undefined) syncFolderOf(linkTarget(port.path), watch);
}

/**
 * Makes a new or renamed entry last. `held` is its folder, if that is open already. EINVAL comes from file systems
 * whose folders need no sync.
 */
export function syncFolderOf(path: string, watch: Patience, held?: number): void {
  const folder = folderOf(path);
  const flags = C.O_RDONLY | C.O_DIRECTORY;
  const fd = uninterrupted(watch, () => (held === undefined ? open(folder, flags) : openAt(held, ".", flags)));
  const result = fd < 0 ? fd : uninterrupted(watch, (): number => fsync(fd));
  if (fd >= 0) close(fd);
  if (result < 0 && result !== -C.EINVAL) throw callFailure("fsync", folder, result);
}

export function setLength(port: Port, length: bigint, watch: Patience): void {
  const result = port.kind === "file" ? uninterrupted(watch, (): number => ftruncate(port.fd, length)) : 0;
  if (result < 0) throw callFailure("truncate", port.name, result, length);
}

/** EINVAL means a partition, or a disk that cannot have any. The data is whole either way, so this only warns. */
export function rescanPartitions(port: Port, watch: Watch): void {
  const result = uninterrupted(watch, (): number => rereadPartitions(port.fd));
  if (result >= 0 || result === -C.EINVAL) return;
  const cause = callFailure("write", port.name, result).message;
  watch.notice({
    kind: "text",
    subject: port.name,
    text: `the kernel did not reread the partition table: ${cause}`,
  });
}

/** Linux releases the descriptor whatever close returns, so it is never called twice. */
export function closePort(port: Port, action: "closeInput" | "closeOutput"): void {
  const result = close(port.fd);
  if (result < 0) throw callFailure(action, port.name, result);
}
