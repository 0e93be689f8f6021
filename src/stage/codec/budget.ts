/** What a codec may take: every core, as long as that fits in a quarter of the memory that is available. */
import { hasMemoryLimit } from "../../../ffi/io.ts";
import { hasRoomFor } from "../../../ffi/memory.ts";
import { cores } from "../../base/threads.ts";
import { MiB } from "../../base/units.ts";

export function codecMemory(): number {
  // The second is the limit of dj's cgroup, where it has one.
  let bytes = Math.floor(
    Math.min(process.availableMemory(), process.constrainedMemory() || Number.POSITIVE_INFINITY) / 4,
  );
  while (hasMemoryLimit() && bytes > MiB && !hasRoomFor(4 * bytes)) bytes = Math.floor(bytes / 2);
  return bytes;
}

export function codecThreads(memoryEach: number): number {
  return Math.max(1, Math.min(cores(), Math.floor(codecMemory() / memoryEach)));
}
