/** The block map that `backup --skip-free` left beside an image. */

import { dataFailure, Failure, failureOf, Status } from "../../failure.ts";
import type { BlockMap } from "../../image/bmap.ts";
import { type MapOwner, OWNER_COMMENT } from "../../image/bmap-writer.ts";
import type { StagePlan } from "../../plan.ts";
import type { Stored } from "./stored.ts";

export interface OwnMap extends MapOwner {
  readonly path: string;
}

const COMMENT = /^version=1 size=(\d+)(?: sha256=([0-9a-f]{64}))? blank=([\d,]*) zeros=([\d:,]*)$/i;

/** Undefined for a map that another program wrote. */
export function ownMapOf({ comments, ranges }: BlockMap, path: string): OwnMap | undefined {
  const comment = comments.find((text) => text.startsWith(OWNER_COMMENT));
  if (comment === undefined) return undefined;
  const [, size, sha256, blank = "", zeros = ""] = COMMENT.exec(comment.slice(OWNER_COMMENT.length).trim()) ?? [];
  if (size === undefined) throw withRemedy(dataFailure(path, "was written by a later release of dj"), path);
  const blankStarts = new Set(blank.match(/\d+/g)?.map(Number));
  const zeroRuns = (zeros.match(/[\d:]+/g) ?? []).map((run) => {
    const [start = 0, length = 0, storedStart = 0, storedLength = 0] = run.split(":").map(Number);
    return { start, length, stored: { start: storedStart, length: storedLength } };
  });
  return {
    path,
    storedSize: Number(size),
    sha256: sha256?.toLowerCase(),
    blank: ranges.filter(({ start }) => blankStarts.has(start)),
    zeroRuns,
  };
}

function withRemedy({ status, subject, message, detail }: Failure, map: string): Failure {
  const advice = [
    `Either the image is damaged, or ${map} belongs to another one; --no-bmap takes the image as it is.`,
  ];
  return new Failure(status, subject, message, { ...detail, advice });
}

/** Runs a check of the image against its map. */
export function againstMap(map: OwnMap | undefined, check: () => void): void {
  const failure = failureOf(check);
  if (failure) throw map && failure.status === Status.data ? withRemedy(failure, map.path) : failure;
}

export function requireOwnSize(map: OwnMap, { file, size }: Stored): void {
  if (size === map.storedSize) return;
  throw withRemedy(
    dataFailure(file.name, `has ${size} bytes, not the ${map.storedSize} that its block map was made for`),
    map.path,
  );
}

/** The members that hold only zeros are not unpacked. Only an image whose digest matches the map may be read so. */
export function withoutZeroRuns({ zeroRuns }: OwnMap, unpacking: readonly StagePlan[]): readonly StagePlan[] {
  if (zeroRuns.length === 0) return unpacking;
  return [
    { kind: "omit", ranges: zeroRuns.map(({ stored }) => stored) },
    ...unpacking,
    { kind: "insertZeros", ranges: zeroRuns },
  ];
}
