import { testLibraryUnder } from "./support.js";

testLibraryUnder("bun");
