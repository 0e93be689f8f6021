/** Where a disk keeps what makes it recognisable. */
import type { Range } from "../plan.ts";
import { KiB, MiB } from "../units.ts";
import { type Peek, readPartitionTable } from "./partitions.ts";

/** Partition tables, file systems, RAID, LVM and ZFS all keep their marks this close to an end of their volume. */
const EDGE: number = MiB;
const MARK: number = 4 * KiB;

/** The spare copies that lie further in, which are cleared only if they are there: LUKS2's, and btrfs's. */
const SPARES: readonly { offset: number; at: number; magic: string }[] = [
  ...[MiB, 2 * MiB, 4 * MiB].map((offset: number): (typeof SPARES)[number] => ({
    offset,
    at: 0,
    magic: "SKUL\xba\xbe",
  })),
  ...[64 * MiB, 256 * 1024 * MiB].map((offset: number): (typeof SPARES)[number] => ({
    offset,
    at: 64,
    magic: "_BHRfS_M",
  })),
];

function marksOf({ start, length }: Range, peek: Peek): Range[] {
  const edge = Math.min(EDGE, length);
  const spares = SPARES.filter(({ offset, at, magic }): boolean => {
    return offset + MARK <= length && peek(start + offset + at, magic.length).toString("latin1") === magic;
  });
  return [
    { start, length: edge },
    { start: start + length - edge, length: edge },
    ...spares.map(({ offset }): Range => ({ start: start + offset, length: MARK })),
  ];
}

/** In rising order and without overlaps, for the disk and each partition in its table. */
export function signatureRanges(peek: Peek, size: number, sector: number): Range[] {
  const volumes = [{ start: 0, length: size }, ...(readPartitionTable(peek, size, sector)?.partitions ?? [])]
    .map(({ start, length }: Range): Range => ({ start, length: Math.min(length, size - start) }))
    .filter(({ length }: Range): boolean => length > 0);
  const marks = volumes.flatMap((volume: Range): Range[] => marksOf(volume, peek));
  const merged: Range[] = [];
  for (const mark of marks.sort((a: Range, b: Range): number => a.start - b.start)) {
    const last = merged.at(-1);
    if (!last || mark.start > last.start + last.length) merged.push(mark);
    else
      merged[merged.length - 1] = {
        start: last.start,
        length: Math.max(last.length, mark.start + mark.length - last.start),
      };
  }
  return merged;
}
