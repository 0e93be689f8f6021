/** Reads an output back from its medium and compares it with the ledger of what was written. */
import { sectorSize } from "../../ffi/ioctl.ts";
import type { Address } from "../../ffi/memory.ts";
import { forgetCache } from "../endpoint/cache.ts";
import type { Port } from "../endpoint/port.ts";
import { readAt } from "../endpoint/source.ts";
import { callFailure, dataFailure } from "../failure.ts";
import { allocateForDirectIo } from "../memory.ts";
import type { Range } from "../plan.ts";
import { Ledger } from "../stage/ledger.ts";
import type { Watch } from "../tally.ts";
import { KiB, MiB } from "../units.ts";

const CHUNK: number = 4 * MiB;
const SMALLEST_SECTOR = 512;

let buffer: Address | undefined;

/** Where the byte at `position` in the written stream lies, counted from the start of the copy. */
function placeOf(position: number, ranges: readonly Range[]): number {
  let left = position;
  for (const { start, length } of ranges) {
    if (left < length) return start + left;
    left -= length;
  }
  return position;
}

/** Narrows a read that failed down to its first bad sector. Going forward, only one read of each size has to fail. */
function badPlace(reader: Port, into: Address, offset: bigint, length: number, watch: Watch): string {
  const sector = Math.max(SMALLEST_SECTOR, reader.kind === "disk" ? sectorSize(reader.fd) : 0);
  const exact = reader.alignment === 0 ? reader : { ...reader, alignment: sector };
  const end = offset + BigInt(length);
  let at = offset - (offset % BigInt(sector));
  for (const step of [Math.max(64 * KiB, sector), sector]) {
    for (; at < end && readAt(exact, into, step, at, watch) === step; at += BigInt(step)) watch.checkpoint();
  }
  return at < end ? `at byte ${at}` : `bytes ${offset}-${end - 1n}`;
}

/** `ranges` are counted from `origin`. The output must have been synced, or its cache could not be dropped. */
export function verify(
  reader: Port,
  origin: bigint,
  ranges: readonly Range[],
  written: Ledger,
  watch: Watch,
): void {
  buffer ??= allocateForDirectIo(CHUNK);
  // This is what keeps the cache out of it where the file system has no direct I/O.
  forgetCache(reader);
  const found = new Ledger();
  for (const { start, length } of ranges) {
    for (let done = 0; done < length; ) {
      watch.checkpoint();
      const offset = origin + BigInt(start + done);
      const wanted = Math.min(CHUNK, length - done);
      const got = readAt(reader, buffer, wanted, offset, watch);
      if (got < 0)
        throw callFailure(
          "read",
          `${reader.name}: reading back ${badPlace(reader, buffer, offset, wanted, watch)}`,
          got,
        );
      if (got === 0) throw dataFailure(reader.name, `verification failed: it ends at byte ${offset}`);
      found.update(buffer, got);
      done += got;
      watch.tally.done += got;
      watch.publish();
    }
  }
  found.finish();
  const span = written.firstDifference(found);
  if (!span) return;
  const [first, last] = [span.start, span.start + span.length - 1].map(
    (position: number): bigint => origin + BigInt(placeOf(position, ranges)),
  );
  throw dataFailure(reader.name, `verification failed: the first mismatch is in bytes ${first}-${last}`);
}
