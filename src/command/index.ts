/** Every command, in the order of the help. Each keeps its options, its plan and its wording in its own file or folder. */
import type { Command, Commands } from "../cli/command.ts";
import { copy } from "./copy.ts";

/** Each is loaded only when it is named, so that a plain copy sets up nothing that only others need. */
const NAMED: Readonly<Record<string, () => Command>> = {
  devices: () => require("./devices.ts").devices,
  flash: () => require("./flash/index.ts").flash,
  verify: () => require("./flash/verify.ts").verifyCommand,
  backup: () => require("./backup/index.ts").backup,
  wipe: () => require("./wipe.ts").wipe,
  rescue: () => require("./rescue/index.ts").rescue,
  dd: () => require("./dd/index.ts").dd,
  completions: () => require("./completions.ts").completions,
  help: () => require("./help.ts").help,
};

export function commandNamed(name: string): Command | undefined {
  return Object.hasOwn(NAMED, name) ? NAMED[name]?.() : undefined;
}

export const COMMANDS: Commands = {
  main: copy,
  get named(): Command[] {
    return Object.values(NAMED).map((load) => load());
  },
};
