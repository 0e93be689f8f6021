/** The lines with which the disk commands end. */
import { exactSize } from "../base/units.ts";
import type { Reporter } from "../tally.ts";
import { secondsSince } from "./format.ts";
import { clock } from "./progress.ts";

export function elapsed({ tally }: Reporter): string {
  const seconds = secondsSince(tally.startedAt);
  return seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds);
}

/** One line for each disk. */
export function resultLines(reporter: Reporter, verb: string): string[] {
  return (reporter.result?.outputs ?? []).map(({ name, bytes, ok, verified }) => {
    if (!ok) return `${name}: FAILED after ${exactSize(bytes)}; do not rely on its contents`;
    return `${name}: ${verb} ${exactSize(bytes)} in ${elapsed(reporter)}, synced ${verified ? "and verified" : "but not read back"}`;
  });
}
