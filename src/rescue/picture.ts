/** A map, boiled down for showing. */
import { PICTURE_CELLS, type Picture } from "../tally.ts";
import type { RescueMap, Span, State } from "./map.ts";

const WORST_LAST = "+?/*-";

export function pictureOf(map: RescueMap, domain: Span): Picture {
  const totals: Record<State, number> = { "+": 0, "?": 0, "*": 0, "/": 0, "-": 0 };
  const ranks = new Uint8Array(PICTURE_CELLS);
  const scale = PICTURE_CELLS / (domain.end - domain.start);
  for (const { start, end, state } of map.areas(domain)) {
    totals[state] += end - start;
    const rank = WORST_LAST.indexOf(state);
    const stop = Math.min(PICTURE_CELLS, Math.ceil((end - domain.start) * scale));
    for (let cell = Math.floor((start - domain.start) * scale); cell < stop; cell++)
      ranks[cell] = Math.max(rank, ranks[cell] ?? 0);
  }
  const cells = Array.from(ranks, (rank: number): string => WORST_LAST.charAt(rank)).join("");
  return {
    rescued: totals["+"],
    untried: totals["?"],
    pending: totals["*"] + totals["/"],
    bad: totals["-"],
    cells,
  };
}

/** The first `most` stretches that are not rescued. */
export function missingSpans(map: RescueMap, domain: Span, most: number): Span[] {
  const spans: Span[] = [];
  for (const { start, end, state } of map.areas(domain)) {
    if (state === "+") continue;
    const joined = spans.at(-1)?.end === start ? spans.pop() : undefined;
    if (spans.length === most) break;
    spans.push({ start: joined?.start ?? start, end });
  }
  return spans;
}
