//go:build !purego

#include "textflag.h"

// Sixteen of the highest control byte, and sixteen of DEL.
DATA bounds<>+0(SB)/8, $0x1f1f1f1f1f1f1f1f
DATA bounds<>+8(SB)/8, $0x1f1f1f1f1f1f1f1f
DATA bounds<>+16(SB)/8, $0x7f7f7f7f7f7f7f7f
DATA bounds<>+24(SB)/8, $0x7f7f7f7f7f7f7f7f
GLOBL bounds<>(SB), RODATA|NOPTR, $32

// func IndexControl(b []byte) int
TEXT ·IndexControl(SB), NOSPLIT, $0-32
	MOVQ  b_base+0(FP), SI
	MOVQ  b_len+8(FP), CX
	XORL  AX, AX
	MOVQ  CX, DX
	SUBQ  $16, DX              // where the last block begins
	JL    byte
	MOVOU bounds<>+0(SB), X2
	MOVOU bounds<>+16(SB), X3

block:
	MOVOU    (SI)(AX*1), X0
	MOVO     X0, X1
	PMAXUB   X2, X0
	PCMPEQB  X2, X0            // a control byte does not raise the maximum
	PCMPEQB  X3, X1
	POR      X1, X0
	PMOVMSKB X0, BX
	TESTL    BX, BX
	JNZ      found
	ADDQ     $16, AX
	CMPQ     AX, DX
	JLE      block
	CMPQ     AX, CX
	JGE      done
	MOVQ     DX, AX            // the last block overlaps, so nothing past b is read
	JMP      block

byte:
	CMPQ AX, CX
	JGE  done
	CMPB (SI)(AX*1), $0x20
	JB   done
	CMPB (SI)(AX*1), $0x7f
	JE   done
	INCQ AX
	JMP  byte

found:
	BSFL BX, BX
	ADDQ BX, AX

done:
	MOVQ AX, ret+24(FP)
	RET
