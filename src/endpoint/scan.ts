/** Reads a file or disk from front to back for a look at its bytes, without moving its descriptor. */
import { allocateForDirectIo, type Region } from "../base/memory.ts";
import { MiB } from "../base/units.ts";
import type { Range } from "../plan.ts";
import type { Signals } from "../reporting.ts";
import type { OpenFile } from "./file.ts";
import { readAt } from "./input.ts";

/**
 * Gives the bytes from `offset` on: as many as it has at hand, none at the end, or minus errno. They last until the
 * next call, whose offset must be no lower.
 */
export type Scan = (offset: number) => Region | number;

/** `ranges` are all that will be asked for. They and the offsets are counted from `origin`. */
export type StartScan = (file: OpenFile, origin: bigint, ranges: readonly Range[], signals: Signals) => Scan;

const WINDOW: number = 4 * MiB;

/** Gives a function that says where the range around a rising offset ends. */
export function rangeEndFinder(ranges: readonly Range[]): (offset: number) => number {
  let index = 0;
  return (offset) => {
    for (let range = ranges[index]; range; range = ranges[++index]) {
      if (offset < range.start + range.length) return range.start + range.length;
    }
    return offset;
  };
}

export const plainScan: StartScan = (file, origin, ranges, signals) => {
  const buffer = allocateForDirectIo(WINDOW);
  const endOf = rangeEndFinder(ranges);
  let start = 0;
  let end = 0;
  return (offset) => {
    if (offset >= end) {
      const got = readAt(file, buffer, Math.min(WINDOW, endOf(offset) - offset), origin + BigInt(offset), signals);
      if (got < 0) return got;
      [start, end] = [offset, offset + got];
    }
    return { at: buffer + offset - start, length: end - offset };
  };
};
