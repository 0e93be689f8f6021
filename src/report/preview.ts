/** A plan in words, for `--dry-run` and the settings dump. */
import type { Plan, StagePlan } from "../plan.ts";
import { exactSize } from "../units.ts";
import type { Statement } from "./dialect.ts";

export interface Place {
  readonly name: string;
  readonly start: bigint;
  /** Undefined where only the end of the input will tell. */
  readonly length: bigint | undefined;
}

export interface Destination extends Place {
  readonly created: boolean;
}

function span({ start, length }: Place): string {
  if (length === undefined) return `from byte ${start} on`;
  return length === 0n ? "nothing" : `bytes ${start}-${start + length - 1n}, ${exactSize(length)}`;
}

function stageWords(stage: StagePlan): string[] {
  if (stage.kind === "compress") return [`compress as ${stage.format}`];
  if (stage.kind === "decompress") return [stage.rawAllowed ? "decompress if compressed" : "decompress"];
  if (stage.kind === "expect") return [`check the input's ${stage.digest.algorithm}`];
  return stage.kind === "pattern" ? [`repeat ${Buffer.from(stage.bytes).toString("hex")}`] : [];
}

function steps({ reading, stages, selection, writing, checks }: Plan): string[] {
  const optional: [boolean, string][] = [
    [reading.onPartial === "stop", "stop at the first partial read"],
    [reading.pad !== undefined, "pad partial blocks"],
    [selection !== undefined, `write only ${selection?.ranges.length} range(s) of that`],
    [writing.holes !== "none" && !writing.disks, "keep zeros as holes"],
    [writing.reflink, "share extents where possible"],
    [checks.hashes.length > 0, `hash with ${checks.hashes.join(", ")}`],
    [checks.expect !== undefined, `compare the ${checks.expect?.algorithm}`],
    [writing.sync !== "none", "sync"],
    [checks.verify, "verify"],
    [writing.truncate === "end", "cut the output where writing ends"],
  ];
  return [
    ...stages.flatMap(stageWords),
    ...optional.filter(([on]): boolean => on).map(([, words]): string => words),
  ];
}

export function preview(input: Place, outputs: readonly Destination[], also: readonly string[]): Statement {
  return {
    lines: [
      `would read  ${input.name}: ${span(input)}`,
      ...outputs.map(
        (output): string => `would write ${output.name}${output.created ? " (a new file)" : ""}: ${span(output)}`,
      ),
      ...(also.length > 0 ? [`would also  ${also.join("; ")}`] : []),
      "dry run: nothing was changed",
    ],
    fields: { input, outputs, steps: also },
  };
}

export function previewOf(plan: Plan, input: Place, outputs: readonly Destination[]): Statement {
  return preview(input, outputs, steps(plan));
}

export function settingsDump(argv0: string, { input, outputs, reading, writing }: Plan, level: number): Statement {
  const fields = {
    argv0,
    in: input.name,
    ibs: reading.block,
    skip: reading.skip,
    align: (reading.pad ?? 0xff).toString(16),
    count: reading.mustReachLimit ? 0 : (reading.limit?.blocks ?? 0),
    out: outputs[0]?.name,
    obs: writing.block,
    seek: writing.seek,
    debug: level,
    noerror: Number(reading.onError === "retry"),
  };
  const pairs = Object.entries(fields).map(
    ([key, value]): string => `${key}=${String(value).padStart(key === "debug" ? 2 : 0)}`,
  );
  return {
    lines: [pairs.slice(0, 1), pairs.slice(1, 6), pairs.slice(6)].map((line): string => line.join("\t")),
    fields,
  };
}
