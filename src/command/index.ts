/** Every command, in the order of the help. Each keeps its options, its plan and its wording in its own file or folder. */
import type { Commands } from "../cli/command.ts";
import { backup } from "./backup/index.ts";
import { completions } from "./completions.ts";
import { copy } from "./copy.ts";
import { dd } from "./dd/index.ts";
import { devices } from "./devices.ts";
import { flash } from "./flash/index.ts";
import { help } from "./help.ts";
import { rescue } from "./rescue/index.ts";
import { wipe } from "./wipe.ts";

export const COMMANDS: Commands = {
  main: copy,
  named: [devices, flash, backup, wipe, rescue, dd, completions, help],
};
