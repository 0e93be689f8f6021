/** The order in which a failing source is read: what is likely to be good first, and nothing rescued twice. */
import { KiB, MiB, roundDown, roundUp } from "../../base/units.ts";
import type { Phase } from "../../tally.ts";
import { type Domain, findInDomain } from "./domain.ts";
import type { RescueMap, Span, State } from "./map.ts";

export interface Rescue {
  readonly map: RescueMap;
  readonly domain: Domain;
  readonly sector: number;
  /** Reads a span into the image and marks it: rescued, or from the first error on as `failed`. */
  attempt(span: Span, failed: State): boolean;
  /** A pass over everything in `state` begins. */
  begin(phase: Phase, state: State, pass: number): void;
}

/** Reads start at this size and return to it after an error. They grow while the disk behaves. */
const CLUSTER: number = 64 * KiB;
export const LARGEST_READ: number = MiB;
const CLEAN_BYTES_PER_CLUSTER: number = MiB;

/** The `size` bytes at one end of a span, ending on the grid of `unit`. */
function edgeOf({ start, end }: Span, size: number, unit: number, forward: boolean): Span {
  return forward
    ? { start, end: Math.min(end, roundDown(start, unit) + size) }
    : { start: Math.max(start, roundUp(end, unit) - size), end };
}

/** What is left of a span after passing `done`, and `leap` bytes more. */
function beyond({ start, end }: Span, done: Span, leap: number, forward: boolean): Span {
  return forward ? { start: done.end + leap, end } : { start, end: done.start - leap };
}

/** After an error a pass leaps ahead, further each time; or leaves the area it is in; or just goes on. */
function copyPass(rescue: Rescue, forward: boolean, afterError: "leap" | "leave" | "continue"): void {
  const { map, sector } = rescue;
  const cluster = roundUp(CLUSTER, sector);
  const firstLeap = roundUp(Math.ceil(map.size / 100_000), cluster);
  const longestLeap = Math.max(firstLeap, roundUp(Math.ceil(map.size / 100), cluster));
  let leap = firstLeap;
  let clean = 0;
  let left: Span = rescue.domain;
  const next = (): Span | undefined => findInDomain(map, rescue.domain, "?", left, forward);
  for (let area = next(); area; area = next()) {
    const clusters = Math.min(Math.floor(LARGEST_READ / cluster), 1 + Math.floor(clean / CLEAN_BYTES_PER_CLUSTER));
    const span = edgeOf(area, clusters * cluster, cluster, forward);
    const good = rescue.attempt(span, "*");
    left = beyond(
      left,
      !good && afterError === "leave" ? area : span,
      !good && afterError === "leap" ? leap : 0,
      forward,
    );
    clean = good ? clean + span.end - span.start : 0;
    leap = good ? firstLeap : Math.min(2 * leap, longestLeap);
  }
}

function eachArea({ map, domain }: Rescue, state: State, forward: boolean, visit: (area: Span) => void): void {
  let left: Span = domain;
  const next = (): Span | undefined => findInDomain(map, domain, state, left, forward);
  for (let area = next(); area; area = next()) {
    visit(area);
    left = beyond(left, area, 0, forward);
  }
}

/** Reads sector by sector from one end, if `untilBad` no further than the first bad one. Gives what is left. */
function readSectors(rescue: Rescue, area: Span, forward: boolean, untilBad: boolean): Span {
  let left = area;
  while (left.start < left.end) {
    const span = edgeOf(left, rescue.sector, rescue.sector, forward);
    left = beyond(left, span, 0, forward);
    if (!rescue.attempt(span, "-") && untilBad) break;
  }
  return left;
}

/** An edge that already touches a bad sector needs no trimming. */
function trim(rescue: Rescue, area: Span, forward: boolean): void {
  const { map } = rescue;
  let left = area;
  for (const fromStart of [forward, !forward]) {
    const neighbour = fromStart ? left.start - 1 : left.end;
    const touchesBad = neighbour >= 0 && neighbour < map.size && map.at(neighbour).state === "-";
    if (!touchesBad) left = readSectors(rescue, left, fromStart, true);
  }
  map.mark(left, "/");
}

export function runPasses(rescue: Rescue, retries: number, reverse: boolean): void {
  const forward = !reverse;
  const pass = (phase: Phase, state: State, number: number, run: () => void): boolean => {
    if (!findInDomain(rescue.map, rescue.domain, state, rescue.domain, true)) return false;
    rescue.begin(phase, state, number);
    run();
    return true;
  };
  const sectorBySector = (state: State, way: boolean): void => {
    eachArea(rescue, state, way, (area) => void readSectors(rescue, area, way, false));
  };
  // The numbers are those of ddrescue's passes, which it reads from the map on taking over.
  pass("copy", "?", 1, () => copyPass(rescue, forward, "leap"));
  pass("copy", "?", 2, () => copyPass(rescue, !forward, "leave"));
  pass("copy", "?", 5, () => copyPass(rescue, forward, "continue"));
  pass("trim", "*", 1, () => eachArea(rescue, "*", forward, (area) => trim(rescue, area, forward)));
  pass("scrape", "/", 1, () => sectorBySector("/", forward));
  for (let retry = 1; retry <= retries; retry++) {
    if (!pass("retry", "-", retry, () => sectorBySector("-", forward === (retry % 2 === 1)))) break;
  }
}
