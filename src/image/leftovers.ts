/** The signatures that a disk's earlier contents keep at its end, where a smaller image does not reach. */
import { KiB, roundDown } from "../base/units.ts";
import type { Peekable } from "../endpoint/peek.ts";
import { Failure, Status } from "../failure.ts";
import type { Range } from "../plan.ts";
import { backupArea, endsInBackupOf, GPT_MAGIC, type Gpt } from "./gpt.ts";
import { findSignatures } from "./signatures.ts";

export interface Leftover {
  /** As a message names it. */
  readonly what: string;
  /** Where its magic is. */
  readonly at: number;
  /** All that belongs to it. */
  readonly area: Range;
}

/** From linux/raid/md_p.h. Version 0.90 stores the magic in its maker's byte order. */
const MD_MAGICS: readonly string[] = ["fc4e2ba9", "a92b4efc"];
const MD_RESERVED: number = 64 * KiB;
const MD_SUPERBLOCK: number = 4 * KiB;

/** The second half of a label is a ring of uberblocks, of 1 KiB or a multiple, in either byte order. */
const ZFS_LABEL: number = 256 * KiB;
const UBERBLOCK_MAGICS: readonly string[] = ["0cb1ba0000000000", "0000000000bab10c"];

function backupGpts({ peek, size }: Peekable): Leftover[] {
  return [512, 4096]
    .filter((sector) => size > sector && peek(size - sector, 8).toString("latin1") === GPT_MAGIC)
    .map((sector) => ({ what: "backup GPT", at: size - sector, area: { start: size - sector, length: sector } }));
}

function mdSuperblocks({ peek, size }: Peekable): Leftover[] {
  const places = { "0.90": roundDown(size, MD_RESERVED) - MD_RESERVED, "1.0": roundDown(size - 8 * KiB, 4 * KiB) };
  return Object.entries(places)
    .filter(([, at]) => at >= 0 && MD_MAGICS.includes(peek(at, 4).toString("hex")))
    .map(([version, at]) => ({
      what: `RAID superblock (md ${version})`,
      at,
      area: { start: at, length: MD_SUPERBLOCK },
    }));
}

/** A label is known by its last uberblock, which is the likeliest to lie past an image. */
function zfsLabels({ peek, size }: Peekable): Leftover[] {
  const end = roundDown(size, ZFS_LABEL);
  const starts = end < 4 * ZFS_LABEL ? [] : [0, ZFS_LABEL, end - 2 * ZFS_LABEL, end - ZFS_LABEL];
  return starts.flatMap((start) => {
    const label = peek(start, ZFS_LABEL);
    for (let at = ZFS_LABEL - KiB; at >= ZFS_LABEL / 2; at -= KiB) {
      if (UBERBLOCK_MAGICS.includes(label.toString("hex", at, at + 8)))
        return { what: "ZFS label", at: start + at, area: { start, length: ZFS_LABEL } };
    }
    return [];
  });
}

export function covers({ start, length }: Range, offset: number): boolean {
  return offset >= start && offset < start + length;
}

/**
 * Those outside the ranges that were `written`. GPT, md and ZFS are known without libblkid, which adds the rest, such
 * as firmware RAID. A backup that belongs to `gpt` is none.
 */
export function findLeftovers(disk: Peekable, written: readonly Range[], gpt: Gpt | undefined): Leftover[] {
  const known = [...backupGpts(disk), ...mdSuperblocks(disk), ...zfsLabels(disk)];
  const { signatures, complete } = findSignatures(disk, [{ start: 0, length: disk.size }]);
  if (!complete) throw new Failure(Status.io, disk.name, "could not be read to look for old signatures");
  const others = signatures
    .filter(({ start }) => !known.some(({ area }) => covers(area, start)))
    .map(({ type, start, length }) => ({ what: `signature of ${type}`, at: start, area: { start, length } }));
  const own = gpt && endsInBackupOf(gpt, disk) ? [backupArea(gpt, disk.size)] : [];
  return [...known, ...others].filter(({ at }) => ![...own, ...written].some((range) => covers(range, at)));
}
