/** MBR and GPT partition tables, read from the disk itself: the kernel's view of them may be stale or absent. */
import { MiB } from "../base/units.ts";
import type { Peek } from "../endpoint/peek.ts";
import type { Range } from "../plan.ts";

export interface PartitionTable {
  readonly kind: "MBR" | "GPT";
  readonly partitions: readonly Range[];
  /** There is a GPT, but both its copies fail their checksums, so `partitions` may lack some. */
  readonly damaged: boolean;
}

const PROTECTIVE = 0xee;
const EXTENDED: readonly number[] = [0x05, 0x0f, 0x85];
const MOST_LOGICAL_PARTITIONS = 256;

interface MbrEntry extends Range {
  readonly type: number;
}

/** Undefined if the sector is no partition table. A FAT boot sector has the same signature, with code in its place. */
function mbrEntries(peek: Peek, offset: number, sector: number): MbrEntry[] | undefined {
  const record = peek(offset, 512);
  if (record.length < 512 || record.readUInt16LE(510) !== 0xaa55) return undefined;
  const slots = [446, 462, 478, 494].map((at) => record.subarray(at, at + 16));
  if (slots.some((slot) => (slot.readUInt8(0) & 0x7f) !== 0)) return undefined;
  return slots
    .map((slot) => ({
      type: slot.readUInt8(4),
      start: slot.readUInt32LE(8) * sector,
      length: slot.readUInt32LE(12) * sector,
    }))
    .filter(({ length }) => length > 0);
}

/** True for the container of an MBR's logical partitions, which are listed too. */
export function isExtended(partition: Range): boolean {
  return "type" in partition && EXTENDED.includes(Number(partition.type));
}

/** Each record in the chain places its partition from itself, and the next record from the chain's start. */
function logicalPartitions(peek: Peek, first: number, sector: number): Range[] {
  const found: Range[] = [];
  for (let at = first, links = 0; links < MOST_LOGICAL_PARTITIONS; links++) {
    const entries = mbrEntries(peek, at, sector) ?? [];
    const next = entries.find(({ type }) => EXTENDED.includes(type));
    for (const entry of entries) if (entry !== next) found.push({ start: at + entry.start, length: entry.length });
    if (!next) break;
    at = first + next.start;
  }
  return found;
}

function gptPartitions(peek: Peek, offset: number, sector: number): Range[] | undefined {
  const header = Buffer.from(peek(offset, 512));
  if (header.length < 512 || header.toString("latin1", 0, 8) !== "EFI PART") return undefined;
  const stated = header.readUInt32LE(16);
  const [count, size] = [header.readUInt32LE(80), header.readUInt32LE(84)];
  const intact = Bun.hash.crc32(header.fill(0, 16, 20).subarray(0, header.readUInt32LE(12))) === stated;
  if (!intact || size < 128 || count * size > MiB) return undefined;
  const table = peek(Number(header.readBigUInt64LE(72)) * sector, count * size);
  if (table.length < count * size || Bun.hash.crc32(table) !== header.readUInt32LE(88)) return undefined;
  return Array.from({ length: count }, (_, i) => table.subarray(i * size, (i + 1) * size))
    .filter((entry) => entry.subarray(0, 16).some((byte) => byte !== 0))
    .map((entry) => {
      const [first, last] = [Number(entry.readBigUInt64LE(32)), Number(entry.readBigUInt64LE(40))];
      return { start: first * sector, length: (last - first + 1) * sector };
    });
}

/** A GPT is looked for at both sector sizes, since an image may come from the other kind of disk. */
export function readPartitionTable(peek: Peek, size: number, sector: number): PartitionTable | undefined {
  const entries = mbrEntries(peek, 0, sector);
  const other = sector === 512 ? 4096 : 512;
  const announced = entries?.some(({ type }) => type === PROTECTIVE);
  const spare = (): Range[] | undefined => (announced ? gptPartitions(peek, size - sector, sector) : undefined);
  const gpt = gptPartitions(peek, sector, sector) ?? gptPartitions(peek, other, other) ?? spare();
  if (!gpt && !entries?.length) return undefined;
  const primary = (entries ?? []).filter(({ type }) => type !== PROTECTIVE);
  const logical = primary.flatMap(({ type, start }) =>
    EXTENDED.includes(type) ? logicalPartitions(peek, start, sector) : [],
  );
  const hasGpt = gpt !== undefined || primary.length !== entries?.length;
  return {
    kind: hasGpt ? "GPT" : "MBR",
    partitions: [...(gpt ?? []), ...primary, ...logical],
    damaged: hasGpt && !gpt,
  };
}
