/** Which bytes of a whole disk matter: all but those that a file system on it proves to be free. */
import { hasBlkid } from "../../../ffi/blkid.ts";
import { exactSize, humanSize, KiB, PAGE, roundDown, roundUp, SMALLEST_SECTOR } from "../../base/units.ts";
import type { Peek, Peekable } from "../../endpoint/peek.ts";
import { type Range, rangesOutside, rangesWithin, totalLength } from "../../plan.ts";
import type { Message, Signals } from "../../reporting.ts";
import { isExtended, type PartitionTable, readPartitionTable } from "../partitions.ts";
import { findSignatures } from "../signatures.ts";
import { survey } from "./readers.ts";
import { HIBERNATED } from "./swap.ts";
import type { Ranges, Space } from "./volume.ts";

/** What was decided about one partition, or about a disk that has none. */
export interface VolumeReport extends Range {
  /** Its file system, if one was recognised. */
  readonly kind: string | undefined;
  readonly skipped: number;
  /** Why nothing was skipped. */
  readonly reason: string | undefined;
}

export interface DiskSurvey {
  /** What has to be read, in whole pages but for the disk's end. */
  readonly used: readonly Range[];
  /** What need not be read, but must be zeros in a copy. */
  readonly blank: readonly Range[];
  readonly volumes: readonly VolumeReport[];
}

/** Leaving out less than this saves less than the extra call and the line in the map cost. */
const SHORTEST_SKIP: number = 32 * KiB;
/** Keeps the map well within the size that `flash` reads. */
const MOST_SKIPS = 150_000;

interface Finding {
  readonly place: Range;
  readonly kind: string | undefined;
  readonly space: Space | undefined;
  readonly reason: string | undefined;
}

function whole(place: Range, reason: string, kind?: string): Finding {
  return { place, kind, space: undefined, reason };
}

function typesIn(disk: Peekable, place: Range): string[] | undefined {
  const { signatures, complete } = findSignatures(disk, [place]);
  return complete ? [...new Set(signatures.map(({ type }) => type))] : undefined;
}

function isTableType(type: string): boolean {
  return /^(dos|gpt|PMBR)$/.test(type);
}

function surveyVolume(disk: Peekable, place: Range, signals: Signals): Finding {
  const peek: Peek = (offset, length) => disk.peek(place.start + offset, Math.min(length, place.length - offset));
  const found = survey({ length: place.length, peek, checkpoint: () => signals.checkpoint() });
  // The boot sectors of FAT, exFAT and NTFS end as an MBR does. Only one that lists partitions further in is a table.
  const inner = readPartitionTable(peek, place.length, SMALLEST_SECTOR);
  if (inner?.partitions.some(({ start }) => start > 0))
    return whole(place, "it holds a partition table of its own", found?.kind);
  const types = typesIn(disk, place)?.filter((type) => type !== "dos");
  if (!types) return whole(place, "its signatures could not be read", found?.kind);
  if (types.length > 1)
    return whole(place, `it has the signatures of both ${types[0]} and ${types[1]}`, found?.kind);
  if (!found)
    return whole(
      place,
      types[0] ? "dj cannot tell what is free in it" : "it holds nothing that dj knows",
      types[0],
    );
  if ("doubt" in found) return whole(place, found.doubt, found.kind);
  // A second opinion: libblkid is what decides how the volume is mounted.
  const agrees = types[0]?.replace(/^v|\d.*/g, "") === found.kind.toLowerCase().replace(/\d+/, "");
  if (!agrees) return whole(place, `libblkid takes it for ${types[0] ?? "nothing"}`, found.kind);
  return { place, kind: found.kind, space: found, reason: undefined };
}

/** What speaks against believing any partition. */
function tableDoubt(disk: Peekable, table: PartitionTable): string | undefined {
  if (table.damaged) return "the GPT is damaged";
  const types = typesIn(disk, { start: 0, length: disk.size });
  const other = types?.find((type) => !isTableType(type));
  if (!types) return "the disk's signatures could not be read";
  return other && `the disk has the signature of ${other} as well as a partition table`;
}

function surveyPartitions(
  disk: Peekable,
  table: PartitionTable | undefined,
  doubt: string | undefined,
  signals: Signals,
): Finding[] {
  const all = { start: 0, length: disk.size };
  const listed = (table?.partitions ?? []).filter((partition) => !isExtended(partition));
  const places = [
    ...new Map(listed.map(({ start, length }) => [`${start}+${length}`, { start, length }])).values(),
  ];
  // A table may describe a disk that is one volume, from its first byte.
  const bare = places.length === 0 || (places.length === 1 && places[0]?.start === 0);
  const reason =
    doubt ??
    (hasBlkid() ? undefined : "libblkid.so.1 is not installed, so a second signature cannot be ruled out") ??
    (table && (!bare || table.damaged) ? tableDoubt(disk, table) : undefined);
  if (bare) return [reason ? whole(all, reason) : surveyVolume(disk, all, signals)];
  return places.map((place) => {
    const end = place.start + place.length;
    if (reason) return whole(place, reason);
    if (place.length <= 0 || end > disk.size) return whole(place, "it runs past the end of the disk");
    const clashes = places.some(
      (other) => other !== place && other.start < end && place.start < other.start + other.length,
    );
    return clashes ? whole(place, "it overlaps another partition") : surveyVolume(disk, place, signals);
  });
}

/** The whole pages within each run, placed on the disk. */
function pagesIn(runs: Ranges | undefined, { start: origin }: Range, shortest: number): Range[] {
  const ranges: Range[] = [];
  for (let i = 0; runs && i < runs.length; i += 2) {
    const start = roundUp(origin + (runs[i] ?? 0), PAGE);
    const length = roundDown(origin + (runs[i + 1] ?? 0), PAGE) - start;
    if (length >= shortest) ranges.push({ start, length });
  }
  return ranges;
}

/** Only the first `length` bytes are wanted. `doubt` is any reason that the caller has to skip nothing. */
export function surveyDisk(
  disk: Peekable,
  table: PartitionTable | undefined,
  length: number,
  doubt: string | undefined,
  signals: Signals,
): DiskSurvey {
  const found = surveyPartitions(disk, table, doubt, signals);
  // A hibernated system has pages in its other swap areas too.
  const asleep = found.some(({ reason }) => reason === HIBERNATED);
  const findings = found.map((each) =>
    asleep && each.kind === "swap" && each.space
      ? whole(each.place, "another swap area holds a hibernation image", "swap")
      : each,
  );
  for (let shortest = SHORTEST_SKIP; ; shortest *= 2) {
    const blank = findings.map(({ space, place }) => rangesWithin(pagesIn(space?.blank, place, shortest), length));
    const skips = findings.map(({ space, place }, i) => [
      ...rangesWithin(pagesIn(space?.free, place, shortest), length),
      ...(blank[i] ?? []),
    ]);
    if (skips.reduce((count, each) => count + each.length, 0) > MOST_SKIPS) continue;
    return {
      used: rangesOutside({ start: 0, length }, skips.flat()),
      blank: blank.flat().sort((a, b) => a.start - b.start),
      volumes: findings.map(({ place, kind, reason }, i) => ({
        ...place,
        kind,
        skipped: totalLength(skips[i] ?? []),
        reason,
      })),
    };
  }
}

/** A line and an entry for each volume, or nothing without a survey. */
export function surveyMessage(name: string, survey: DiskSurvey | undefined): Message {
  if (!survey) return { lines: [], fields: {} };
  const lines = survey.volumes.map(({ start, length, kind, skipped, reason }) => {
    const what = `${humanSize(length)}${kind ? ` of ${kind}` : ""} at byte ${start}`;
    return `${name}: ${what}: ${reason ? `copied whole: ${reason}` : `skipped ${exactSize(skipped)}`}`;
  });
  return { lines, fields: { volumes: survey.volumes } };
}
