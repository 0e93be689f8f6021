import { copyMemory, view } from "../../ffi/memory.ts";
import { allocate } from "../base/memory.ts";
import type { Stage } from "./stage.ts";

/** Holds back the first `size` bytes, or all if there are fewer, until `choose` has seen them and named a stage. */
export function afterHead(size: number, choose: (head: Buffer) => Stage): Stage {
  const head = allocate(size);
  let held = 0;
  let chosen: Stage | undefined;
  const release = (): Stage => {
    chosen = choose(view(head, held));
    if (held > 0) chosen.push(head, held);
    return chosen;
  };
  return {
    push: (at, length) => {
      const piece = chosen ? 0 : Math.min(length, size - held);
      copyMemory(head + held, at, piece);
      held += piece;
      if (!chosen && held === size) release();
      if (length > piece) chosen?.push(at + piece, length - piece);
    },
    drain: () => (chosen ?? release()).drain(),
  };
}
