/** The lines with which the disk commands end. */
import { exactSize } from "../base/units.ts";
import type { Reporter } from "../reporting.ts";
import { secondsSince } from "./format.ts";
import { clock } from "./progress.ts";

export function elapsed({ tally }: Reporter): string {
  const seconds = secondsSince(tally.startedAt);
  return seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds);
}

/** One line for each disk. */
export function resultLines(reporter: Reporter, verb: string): string[] {
  return (reporter.result?.outputs ?? []).map(({ name, bytes, bytesWritten, ok, verified }) => {
    if (!ok) return `${name}: FAILED after ${exactSize(bytes)}; do not rely on its contents`;
    const amount =
      bytesWritten === undefined
        ? exactSize(bytes)
        : `the ${exactSize(bytesWritten)} that differed of ${exactSize(bytes)}`;
    return `${name}: ${verb} ${amount} in ${elapsed(reporter)}, synced ${verified ? "and verified" : "but not read back"}`;
  });
}
