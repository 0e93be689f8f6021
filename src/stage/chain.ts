/** Joins a plan's stages into one. */
import type { Address } from "../../ffi/memory.ts";
import { type Emit, inPieces } from "../memory.ts";
import type { StagePlan } from "../plan.ts";
import { compressStage, decompressStage } from "./compression.ts";
import { patternStage, swabStage, translateStage } from "./convert.ts";
import { expectStage } from "./digest.ts";
import { diskImageStage } from "./image.ts";
import { recordStage } from "./records.ts";
import type { Stage, StageContext } from "./stage.ts";

function build(plan: StagePlan, emit: Emit, context: StageContext): Stage {
  switch (plan.kind) {
    case "translate":
      return translateStage(plan.table, emit);
    case "swab":
      return swabStage(emit);
    case "pattern":
      return patternStage(plan.bytes, emit);
    case "block":
    case "unblock":
      return recordStage(plan, emit, context.watch);
    case "decompress":
      return decompressStage(plan.rawAllowed, emit, context);
    case "compress":
      return compressStage(plan.format, emit, context);
    case "expect":
      return expectStage(plan.digest, emit, context);
    case "diskImageOnly":
      return diskImageStage(emit, context);
  }
}

function join(first: Stage, rest: Stage): Stage {
  const { inputFor: before } = first;
  const { inputFor: after } = rest;
  return {
    push: (at: Address, length: number): void => inPieces(at, length, first.push),
    drain: (): void => {
      first.drain();
      rest.drain();
    },
    inputFor: before && after && ((output: number): number => before(after(output))),
  };
}

export function chain(plans: readonly StagePlan[], last: Stage, context: StageContext): Stage {
  return plans.reduceRight(
    (rest: Stage, plan: StagePlan): Stage => join(build(plan, rest.push, context), rest),
    last,
  );
}
