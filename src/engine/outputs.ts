/** Picks the kind of output for each file. */
import { ChangedOutput } from "../endpoint/changed-output.ts";
import { ComparedOutput } from "../endpoint/compared-output.ts";
import { Comparer } from "../endpoint/comparer.ts";
import { outputReach } from "../endpoint/extent.ts";
import { type OpenFile, withDirectIo } from "../endpoint/file.ts";
import { openForReadBack } from "../endpoint/open.ts";
import { Output, outputOptions } from "../endpoint/output.ts";
import { SparseOutput } from "../endpoint/sparse-output.ts";
import { SplitOutput } from "../endpoint/split-output.ts";
import { joinTouching, type Plan, type Range } from "../plan.ts";
import type { Reporter } from "../reporting.ts";
import { type FastPaths, NO_FAST_PATHS } from "./fast-paths.ts";

/** What the file should hold when the copy is done, counted from where it starts. */
function rangesToWrite(plan: Plan, input: OpenFile): readonly Range[] {
  if (plan.selection) return joinTouching(plan.selection.ranges);
  return [{ start: 0, length: Number(outputReach(plan, input) ?? Number.MAX_SAFE_INTEGER) }];
}

export function newOutput(
  plan: Plan,
  input: OpenFile,
  file: OpenFile,
  fast: FastPaths,
  reporter: Reporter,
): Output {
  const { compare, holes } = plan.writing;
  if (file.pieces) {
    // Threads last as long as the process, so there must not be new ones for each piece.
    const outputFor = (piece: OpenFile): Output =>
      newOutput(plan, input, plan.writing.direct ? withDirectIo(piece) : piece, NO_FAST_PATHS, reporter);
    return new SplitOutput(file, file.pieces, plan, outputFor, reporter);
  }
  const comparing =
    (reader: OpenFile) =>
    (origin: bigint): Comparer =>
      new Comparer(reader, origin, rangesToWrite(plan, input), fast.scan, reporter);
  if (compare === "only") return new ComparedOutput(file, comparing(file), reporter);
  const output =
    holes !== "none"
      ? new SparseOutput(file, plan, reporter)
      : (fast.output(plan, input, file, reporter) ?? new Output(file, outputOptions(plan, file), reporter));
  if (compare === "never") return output;
  const reader = openForReadBack(file, "compare", reporter);
  return new ChangedOutput(output, reader, comparing(reader), reporter);
}
