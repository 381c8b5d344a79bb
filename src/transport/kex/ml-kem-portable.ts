// A static import, so that the bundler can leave out the rest of the package.
export { ml_kem768 } from "@noble/post-quantum/ml-kem.js";
