/** A file on an HTTP server, as an input. */
import { type Address, copyMemory } from "../../../ffi/memory.ts";
import { allocate } from "../../base/memory.ts";
import { MiB } from "../../base/units.ts";
import { Failure, Status } from "../../failure.ts";
import type { Reporter } from "../../reporting.ts";
import type { OpenFile, Virtual } from "../file.ts";
import { virtualFile } from "../virtual.ts";
import { parseUrl, shownUrl } from "./address.ts";
import { Download } from "./download.ts";
import { Dropped } from "./transfer.ts";

/** These are looked at before the copy, and more than once. Kept, they are fetched once. */
const KEPT_HEAD: number = 8 * MiB;
const KEPT_TAIL: number = MiB;

/** A stretch of the file that stays in memory. It fills from its start. */
interface Kept {
  readonly start: number;
  readonly end: number;
  readonly memory: Address;
  filled: number;
}

function keep(start: number, length: number): Kept {
  return { start, end: start + length, memory: allocate(length), filled: 0 };
}

function readKept(kept: Kept, download: Download, at: Address, length: number, offset: number): number {
  const within = offset - kept.start;
  while (kept.filled <= within) {
    const next = kept.start + kept.filled;
    const got = download.readAt(kept.memory + kept.filled, kept.end - next, next);
    if (got === 0) return 0;
    kept.filled += got;
  }
  const count = Math.min(length, kept.filled - within);
  copyMemory(at, kept.memory + within, count);
  return count;
}

function keepingEnds(download: Download): Virtual["readAt"] {
  const { size = 0, hasRanges } = download;
  const ends = [keep(0, KEPT_HEAD), ...(hasRanges && size > KEPT_HEAD ? [keep(size - KEPT_TAIL, KEPT_TAIL)] : [])];
  return (at, length, offset) => {
    if (length === 0) return 0;
    const kept = ends.find(({ start, end }) => start <= offset && offset < end);
    const got = kept ? readKept(kept, download, at, length, offset) : download.readAt(at, length, offset);
    if (offset + got === download.size) download.hangUp();
    return got;
  };
}

function begin(url: URL, reporter: Reporter): Download {
  try {
    return new Download(url, reporter);
  } catch (thrown) {
    throw thrown instanceof Dropped ? new Failure(Status.system, shownUrl(url), thrown.message) : thrown;
  }
}

/**
 * Any offset can be read, in any order, and all come from one version of the file. `hasChecksum` says that the caller
 * will notice for itself if the file is cut short. Call `holdSignals` first.
 */
export function openUrl(url: string, reporter: Reporter, hasChecksum: boolean = false): OpenFile {
  const download = begin(parseUrl(url), reporter);
  const { name, size, hasRanges, marksEnd } = download;
  if (!marksEnd && !hasChecksum) {
    download.hangUp();
    const cause = "the server does not say where the file ends, so a part could pass for the whole";
    throw new Failure(Status.refused, name, `${cause}; give its checksum with --expect`);
  }
  const virtual: Virtual = { parts: [], readAt: keepingEnds(download), sequential: !hasRanges };
  return virtualFile(name, size === undefined ? undefined : BigInt(size), virtual);
}
