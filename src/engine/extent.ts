/** How many bytes a plan will move, where that can be known beforehand. */
import { isEndless, offsetOf, type Port } from "../endpoint/port.ts";
import { changesLength, limitBytes, type Plan, type Range } from "../plan.ts";
import { minOffset } from "../units.ts";

/** The offset of the first byte copied. Ask before the input has been moved. */
export function inputStart(plan: Plan, input: Port): bigint {
  return (input.path === undefined ? offsetOf(input.fd) : 0n) + plan.reading.skip;
}

export function bytesToRead(plan: Plan, input: Port): bigint | undefined {
  const limit = limitBytes(plan.reading);
  if (plan.reading.stride > 1) return undefined;
  if (input.size === undefined) return plan.reading.mustReachLimit || isEndless(input.kind) ? limit : undefined;
  const start = inputStart(plan, input);
  const available = input.size > start ? input.size - start : 0n;
  return minOffset(available, limit ?? available);
}

/** How far past its start the writing will reach. */
export function outputReach(plan: Plan, input: Port): bigint | undefined {
  if (plan.selection) return BigInt(plan.selection.size);
  const bytes = changesLength(plan) ? undefined : bytesToRead(plan, input);
  const block = BigInt(plan.reading.block);
  return bytes === undefined || plan.reading.pad === undefined ? bytes : ((bytes + block - 1n) / block) * block;
}

export function bytesToWrite(plan: Plan, input: Port): bigint | undefined {
  const selected = plan.selection?.ranges.reduce((sum: number, range: Range): number => sum + range.length, 0);
  return selected === undefined ? outputReach(plan, input) : BigInt(selected);
}
