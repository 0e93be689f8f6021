/** The two buffers whose size the user chooses. They are had before any output is touched. */
import { type Address, mapMemory } from "../../ffi/memory.ts";
import { isStorage, type Port } from "../endpoint/port.ts";
import type { Scratch } from "../endpoint/position.ts";
import { callFailure } from "../failure.ts";
import { allocateForDirectIo } from "../memory.ts";
import { limitBytes, type Plan } from "../plan.ts";
import { MiB } from "../units.ts";
import { chunkSize } from "./bulk.ts";

export interface Buffers {
  readonly input: Scratch;
  readonly hold: Address;
}

/** dj's blocks are capped, and cost only the pages used. dd's have no cap, so the kernel is left to refuse one. */
function map(length: number, plan: Plan, action: "allocateInput" | "allocateOutput"): Address {
  const at = mapMemory(length, plan.rules === "dj");
  const name = action === "allocateInput" ? "input buffer" : "output buffer";
  if (at < 0) throw callFailure(action, name, at, BigInt(length));
  return at;
}

export function reserveBuffers(plan: Plan, input: Port): Buffers {
  const direct = plan.direct || input.alignment > 0;
  const length = chunkSize(plan, direct);
  const copies = limitBytes(plan.reading) !== 0n;
  const reads = copies || (plan.reading.skip > 0n && (plan.rules === "dj" || !isStorage(input.kind)));
  const huge = direct && length <= 4 * MiB;
  return {
    input: { length, at: !reads ? 0 : huge ? allocateForDirectIo(length) : map(length, plan, "allocateInput") },
    hold: copies && plan.writing.gather ? map(plan.writing.block, plan, "allocateOutput") : 0,
  };
}
